/* `calic`: a prediction that follows the gradient, corrected by the mean error after the same texture, with
 * the rest range-coded by how large errors are nearby. Where the neighbours have only two values, it asks
 * which. Wu's method, as told in Moffat, Bell and Witten, "Lossless Compression for Text and Images". */
#include "adaptive.h"
#include "frame.h"
#include "picture_fit.h"

enum {
    SHARE_BITS = 2,
    SCALE_BITS = 4,
    /* Gradients that differ by more than these, doubled `scale` times, are a weak, a plain and a sharp edge.
     */
    WEAK_EDGE = 8,
    EDGE = 32,
    SHARP_EDGE = 80,

    TEXTURES = 256,
    STEPS = 9,
    BIAS_LEVELS = LEVELS / 4,
    BIAS_MEMORY = 128, /* errors; then the sum and the count are halved */
    BIAS_DOUBT = 8,    /* errors of 0 that each mean starts with, as a block is too short to learn much */
    SIZE_MEMORY = 256,
    SHAPES = 32, /* of five neighbours that are each like W or not */
    HINTS = 12,
    MAX_LOW_BITS = 15,
    MAX_UNARY = 20, /* then the error follows whole */
    SLOWEST = 8,
};

/* Whether the nearest pixels were predicted exactly or not, or else this one has neither of their two values.
 */
enum { EXACT, ROUGH, ESCAPED, KINDS };

/* How a plane is coded, beyond what the picture's header says. */
typedef struct {
    unsigned
        share; /* of the gradient-adjusted prediction, in halves; the plane's own predictor has the rest */
    unsigned scale;
} plane_mode;

typedef struct {
    int32_t sum, count;
} mean;

/* The odds of a folded error: its high part in unary, and the first of its low bits. */
typedef struct {
    adaptive_bit more[MAX_UNARY], upper_half[MAX_UNARY];
} error_odds;

typedef struct {
    mean by_texture[BIAS_LEVELS][TEXTURES], by_steps[STEPS][STEPS][STEPS]; /* biases, in sixteenths */
    mean sizes[KINDS][LEVELS];
    error_odds errors[KINDS][LEVELS][MAX_LOW_BITS + 1];
    adaptive_bit is_west[SHAPES][HINTS], is_other[SHAPES][HINTS];
} model;

ALWAYS_INLINE void add_to_mean(mean *m, int value, int memory)
{
    m->sum += value;
    if (++m->count == memory)
        m->sum /= 2, m->count /= 2;
}

ALWAYS_INLINE int bias_of(const mean *m)
{
    return m->sum / (m->count + BIAS_DOUBT);
}

/* A difference between neighbours as one of STEPS classes, with the bounds that JPEG-LS uses. */
ALWAYS_INLINE int step_of(int difference)
{
    int size = abs(difference), step = (size > 0) + (size > 2) + (size > 6) + (size > 20);
    return STEPS
    / 2 + (difference < 0 ? -step : step);
}

/* The gradient-adjusted prediction, in sixteenths: it leans to W along a level edge, and to N along an
 * upright one. */
ALWAYS_INLINE int predict_by_gradient(neighbours near, unsigned scale)
{
    int across = abs(near.w - near.ww) + abs(near.n - near.nw) + abs(near.n - near.ne);
    int down = abs(near.w - near.nw) + abs(near.n - near.nn) + abs(near.ne - near.nne);
    int smooth = 8 * (near.w + near.n) + 4 * (near.ne - near.nw),
        along = WHOLE * (down > across ? near.w : near.n);
    int edge = abs(down - across) >> scale;
    int quarters = (edge > WEAK_EDGE) + (edge > EDGE) + 2 * (edge > SHARP_EDGE);
    return smooth + ((along - smooth) * quarters >> 2);
}

ALWAYS_INLINE int first_prediction(neighbours near, const predictor *own, plane_mode mode)
{
    int predicted = predict_finely(near, own);
    if (mode.share)
        predicted += (predict_by_gradient(near, mode.scale) - predicted) * (int)mode.share >> 1;
    return predicted;
}

/* Which of the neighbours, and of two slopes carried on, lie below the prediction. */
ALWAYS_INLINE unsigned texture_of(neighbours near, int predicted)
{
    return (unsigned)((near.n < predicted) | (near.w < predicted) << 1 | (near.nw < predicted) << 2 |
                      (near.ne < predicted) << 3 | (near.nn < predicted) << 4 | (near.ww < predicted) << 5 |
                      (2 * near.n - near.nn < predicted) << 6 | (2 * near.w - near.ww < predicted) << 7);
}

ALWAYS_INLINE unsigned code_even_bits(model_coder *coder, bool decoding, unsigned value, unsigned count)
{
    if (!decoding) {
        rc_encode(&coder->encoder, (uint32_t)low_bits(value, count), 1, 1u << count);
        return (unsigned)low_bits(value, count);
    }
    value = rc_decode_target(&coder->decoder, 1u << count);
    rc_decode_consume(&coder->decoder, value, 1);
    return value;
}

/* Code a folded error, with as many low bits set apart as the mean size in its context suggests. */
ALWAYS_INLINE unsigned code_error(model *m, model_coder *coder, bool decoding, unsigned kind, unsigned level,
                                  unsigned folded)
{
    mean *size = &m->sizes[kind][level];
    unsigned typical = size->count ? (unsigned)size->sum / (unsigned)size->count : 1u << level / 2 >> 3;
    unsigned low = at_most(floor_log2(typical / 2 | 1), MAX_LOW_BITS), high = 0;
    error_odds *odds = &m->errors[kind][level][low];
    while (high < MAX_UNARY &&
           code_adaptive(coder, decoding, &odds->more[high], folded >> low > high, SLOWEST))
        high++;
    if (high == MAX_UNARY) {
        folded = code_even_bits(coder, decoding, folded, 16);
    } else if (low) {
        int upper = code_adaptive(coder, decoding, &odds->upper_half[high], folded >> (low - 1) & 1, SLOWEST);
        unsigned rest = low > 1 ? code_even_bits(coder, decoding, folded, low - 1) : 0;
        folded = (2 * high + (unsigned)upper) << (low - 1) | rest;
    } else {
        folded = high;
    }
    add_to_mean(size, (uint16_t)folded, SIZE_MEMORY);
    return (uint16_t)folded;
}

/* If the six nearest neighbours have at most two values, set `other` to the one that is not W's, or to W's if
 * there is none, and return which of them differ from W. Else return SHAPES. */
ALWAYS_INLINE unsigned shape_of(neighbours near, int *other)
{
    int around[] = {near.n, near.nw, near.ne, near.ww, near.nn};
    unsigned shape = 0;
    bool has_third = false;
    *other = near.w;
    for (int i = 0; i < 5; i++) {
        shape |= (unsigned)(around[i] != near.w) << i;
        *other = around[i] != near.w ? around[i] : *other;
    }
    for (int i = 0; i < 5; i++)
        has_third |= (around[i] != near.w) & (around[i] != *other);
    return has_third ? SHAPES : shape;
}

/* `errors` holds the sizes of this plane's errors before `at`, and of the last plane's from there on. */
ALWAYS_INLINE void code_pixel(model *m, model_coder *coder, bool decoding, const plane *p, plane_mode mode,
                              uint16_t *errors, size_t at)
{
    bool is_below = at >= first_below(p);
    neighbours near = neighbours_of(p, at, is_below);
    uint16_t *pixel = p->pixels + at, *error = errors + at;
    unsigned above = is_below ? *(error - p->row) + *(error - p->row + 1) : 2 * error[-2];
    int other, first = first_prediction(near, &p->predictor, mode);
    unsigned shape = shape_of(near, &other), kind = above + error[-1] ? ROUGH : EXACT;
    if (shape < SHAPES) {
        unsigned hint =
            4 * ((rounded(first) != near.w) + (shape && rounded(first) == other)) + 2 * kind + !*error;
        bool is_west = code_adaptive(coder, decoding, &m->is_west[shape][hint], *pixel == near.w, SLOWEST);
        if (is_west ||
            (shape && code_adaptive(coder, decoding, &m->is_other[shape][hint], *pixel == other, SLOWEST))) {
            *pixel = (uint16_t)(is_west ? near.w : other);
            *error = (uint16_t)abs(*pixel - rounded(first));
            return;
        }
        kind = ESCAPED;
    }

    int gradients = abs(near.w - near.nw) + abs(near.n - near.nw) + abs(near.n - near.ne) +
                    abs(near.w - near.ww) + abs(near.n - near.nn);
    unsigned level =
        level_of((unsigned)gradients / 2 + 2 * error[-1] + 3 * above / 2 + error[-2] + 2 * *error);
    mean *by_texture = &m->by_texture[level / 4][texture_of(near, rounded(first))];
    mean *by_steps =
        &m->by_steps[step_of(near.ne - near.n)][step_of(near.n - near.nw)][step_of(near.nw - near.w)];
    int corrected = first + (kind == EXACT ? 0 : (bias_of(by_texture) + bias_of(by_steps)) / 2);
    int predicted = rounded(corrected);
    /* Errors on the side to which the prediction was not rounded are likelier, and so get the lower numbers.
     */
    int sign = corrected > WHOLE * predicted ? -1 : 1;
    unsigned folded = fold_sign((int16_t)(sign * (*pixel - predicted)));
    int missed = sign * unfold_sign(code_error(m, coder, decoding, kind, level, folded));
    *pixel = (uint16_t)(predicted + missed);
    *error = (uint16_t)abs(missed);
    int uncorrected = sign_extend((uint32_t)(WHOLE * *pixel - first), 16 + FRACTION_BITS);
    add_to_mean(by_texture, uncorrected, BIAS_MEMORY);
    add_to_mean(by_steps, uncorrected, BIAS_MEMORY);
}

ALWAYS_INLINE void code_planes(model *m, model_coder *shared, bool decoding, picture *image,
                               const plane_mode *modes)
{
    model_coder coder = *shared;
    for (size_t channel = 0; channel < image->format.channels; channel++) {
        plane p = image->planes[channel];
        plane_mode mode = modes[channel];
        memset(m, 0, sizeof *m);
        for (size_t at = 0; at < p.count && !coder_spent(&coder, decoding); at++)
            code_pixel(m, &coder, decoding, &p, mode, image->errors, at);
    }
    *shared = coder;
}

static uint32_t cost_of_mode(const plane *p, plane_mode mode)
{
    uint32_t cost = 0;
    for (size_t i = 0; i < PICTURE_PROBES; i++) {
        size_t at = probe_at(i + PICTURE_PROBES, p->count); /* not those that chose the predictor */
        int first = first_prediction(neighbours_of(p, at, at >= first_below(p)), &p->predictor, mode);
        cost += miss_cost(p->pixels[at] - rounded(first));
    }
    return cost;
}

static plane_mode choose_mode(const plane *p, sample_format format)
{
    plane_mode best = {0}, trial = best;
    uint32_t least = cost_of_mode(p, best);
    for (trial.share = 1; trial.share <= 2; trial.share++)
        for (trial.scale = 0; trial.scale <= 8 * (format.width - 1); trial.scale += 2) {
            uint32_t cost = cost_of_mode(p, trial);
            if (cost < least)
                least = cost, best = trial;
        }
    return best;
}

static ptrdiff_t encode(const uint8_t *src, size_t size, bit_writer *out)
{
    picture image;
    plane_mode modes[MAX_PLANES];
    model_coder coder;
    if (!picture_fit(&image, src, size))
        return CFS_NO_MEMORY;
    picture_put_header(&image, src, size, out);
    for (size_t channel = 0; channel < image.format.channels; channel++) {
        modes[channel] = choose_mode(&image.planes[channel], image.format);
        bits_put(out, modes[channel].share, SHARE_BITS);
        bits_put(out, modes[channel].scale, SCALE_BITS);
    }
    model *m = malloc(sizeof *m);
    ptrdiff_t length = m ? CFS_NO_ROOM : CFS_NO_MEMORY;
    if (m && start_encoding(&coder, out)) {
        code_planes(m, &coder, false, &image, modes);
        length = finish_encoding(&coder, out);
    }
    free(m);
    picture_free(&image);
    return length;
}

static int get_planes(picture *image, bit_reader *in)
{
    plane_mode modes[MAX_PLANES];
    model_coder coder;
    for (size_t channel = 0; channel < image->format.channels; channel++) {
        modes[channel].share = bits_get(in, SHARE_BITS);
        modes[channel].scale = bits_get(in, SCALE_BITS);
    }
    if (bits_overran(in))
        return CFS_MALFORMED;
    model *m = malloc(sizeof *m);
    if (!m)
        return CFS_NO_MEMORY;
    start_decoding(&coder, in);
    code_planes(m, &coder, true, image, modes);
    free(m);
    return rc_decoder_finish(&coder.decoder);
}

static int decode(bit_reader *in, uint8_t *dst, size_t size)
{
    picture image;
    int status = picture_get_header(&image, in, dst, size);
    if (!status)
        status = get_planes(&image, in);
    if (!status)
        picture_join(&image, dst, size);
    picture_free(&image);
    return status;
}

MEDIA_KERNEL(cfs_calic, encode, decode, .name = "calic", .id = 8,
             .summary = "pixels predicted by gradient and texture, and range-coded, for cold pictures");
