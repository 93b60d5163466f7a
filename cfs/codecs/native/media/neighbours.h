/* A pixel's neighbours in its plane, and the ways of predicting it from them.
 *
 * A plane is one channel of a picture, row after row. A block may start anywhere in a row, so rows have no
 * ends: a pixel's west neighbour is always the one before it, and its north neighbour is one row's length
 * back. */
#ifndef CFS_MEDIA_NEIGHBOURS_H
#define CFS_MEDIA_NEIGHBOURS_H

#include "numbers.h"

#define PLANE_MARGIN 2 /* zeros before a plane, which stand in for the first pixels' neighbours */

/* A linear prediction is W, plus so many sixteenths of how far each of N, NW, NE, WW and NN lies from W. */
enum {
    TAPS = 5,
    TAP_BITS = 6,
    LEAST_TAP = -32,
    MOST_TAP = 31,
    FRACTION_BITS = 4,
    WHOLE = 1 << FRACTION_BITS
};

typedef struct {
    bool is_median; /* else linear */
    int taps[TAPS];
} predictor;

typedef struct {
    uint16_t *pixels;
    size_t count, row; /* row >= 2 */
    predictor predictor;
} plane;

typedef struct {
    int w, ww, n, nn, nw, ne, nne;
} neighbours;

/* The first pixel that has a row above it, with a north-west neighbour in it. */
CFS_INLINE size_t first_below(const plane *p)
{
    return p->row + 1;
}

/* `is_below` says whether at >= first_below(p). */
CFS_INLINE neighbours neighbours_of(const plane *p, size_t at, bool is_below)
{
    const uint16_t *here = p->pixels + at;
    int w = here[-1], ww = here[-2];
    if (!is_below)
        return (neighbours){.w = w, .ww = ww, .n = w, .nn = w, .nw = w, .ne = w, .nne = w};
    const uint16_t *above = here - p->row, *higher = at >= 2 * p->row ? above - p->row : above;
    return (neighbours){w, ww, above[0], higher[0], above[-1], above[1], higher[1]};
}

/* W + N - NW, kept between W and N. It follows an edge along a row or a column exactly. */
CFS_INLINE int predict_median(neighbours near)
{
    int low = near.w < near.n ? near.w : near.n, high = near.w < near.n ? near.n : near.w;
    int sloped = near.w + near.n - near.nw;
    sloped = sloped < low ? low : sloped;
    return sloped > high ? high : sloped;
}

/* In sixteenths. W comes last, as a decoder has only just learnt it. */
CFS_INLINE int predict_finely(neighbours near, const predictor *by)
{
    const int *t = by->taps;
    if (by->is_median)
        return WHOLE * predict_median(near);
    return t[0] * near.n + t[1] * near.nw + t[2] * near.ne + t[3] * near.ww + t[4] * near.nn +
           (WHOLE - t[0] - t[1] - t[2] - t[3] - t[4]) * near.w;
}

CFS_INLINE int rounded(int sixteenths)
{
    return (sixteenths + WHOLE / 2) >> FRACTION_BITS;
}

CFS_INLINE uint16_t predict_at(const plane *p, size_t at, bool is_below)
{
    return (uint16_t)rounded(predict_finely(neighbours_of(p, at, is_below), &p->predictor));
}

/* A scale with two steps to each doubling: 0 for 0, and at most 39 for a value below 2^20. */
#define LEVELS 40

CFS_INLINE unsigned level_of(uint32_t value)
{
    return 63 ^ (unsigned)__builtin_clzll((uint64_t)(value + 1) * (value + 1));
}

#endif
