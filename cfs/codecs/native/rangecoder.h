/* The range coder of the modelling codecs: symbols with frequencies, and bits with probabilities.
 *
 * A payload is a big-endian fraction, read as if endless zero bytes followed it. The coder keeps a
 * 64-bit window on it and moves the window 32 bits at a time, so the range never falls below 2^32,
 * rounding costs next to nothing, and the branch that moves the window is seldom taken. */
#ifndef CFS_RANGECODER_H
#define CFS_RANGECODER_H

#include <stdbool.h>

#include "kernel.h"

#define RC_MAX_TOTAL ((uint32_t)1 << 24) /* leaves each count at least 256 steps of the range */
#define RC_PROB_BITS 16
#define RC_PROB_ONE ((uint32_t)1 << RC_PROB_BITS)

#define RC_MIN_RANGE ((uint64_t)1 << 32)
#define RC_WORD 4   /* bytes that the window moves by */
#define RC_WINDOW 8 /* bytes in the window */

typedef struct {
    uint64_t low, range;
    uint8_t *dst;
    size_t length, capacity; /* `length` keeps counting once it has passed `capacity` */
} rc_encoder;

typedef struct {
    uint64_t code, range; /* `code` is the window less the encoder's `low` */
    uint64_t step;        /* the width of one count, from rc_decode_target to rc_decode_consume */
    const uint8_t *src;
    size_t position, length; /* `position` keeps counting once it has passed `length` */
} rc_decoder;

/* Start a payload. Nothing is ever written outside dst[0, capacity). */
static inline void rc_encoder_init(rc_encoder *rc, uint8_t *dst, size_t capacity)
{
    *rc = (rc_encoder){.range = UINT64_MAX, .dst = dst, .capacity = capacity};
}

/* Whether the payload has outgrown its buffer. Coding on is safe, but in vain. */
static inline bool rc_encoder_full(const rc_encoder *rc)
{
    return rc->length > rc->capacity;
}

static inline void rc_raise_low(rc_encoder *rc, uint64_t amount)
{
    rc->low += amount;
    if (rc->low < amount && !rc_encoder_full(rc))
        for (size_t i = rc->length; i > 0 && ++rc->dst[i - 1] == 0; i--) {
        }
}

static inline void rc_put_byte(rc_encoder *rc)
{
    if (rc->length < rc->capacity)
        rc->dst[rc->length] = (uint8_t)(rc->low >> 56);
    rc->length++;
    rc->low <<= 8;
}

static inline void rc_encoder_narrow(rc_encoder *rc, uint64_t offset, uint64_t range)
{
    rc_raise_low(rc, offset);
    rc->range = range;
    if (range < RC_MIN_RANGE) {
        for (int i = 0; i < RC_WORD; i++)
            rc_put_byte(rc);
        rc->range <<= 8 * RC_WORD;
    }
}

/* Code the symbol that owns the counts [start, start + count) of `total`.
 * Needs count >= 1 and start + count <= total <= RC_MAX_TOTAL. */
static inline void rc_encode(rc_encoder *rc, uint32_t start, uint32_t count, uint32_t total)
{
    uint64_t step = rc->range / total;
    rc_encoder_narrow(rc, step * start, step * count);
}

/* Code a bit that is 1 with probability p1 / RC_PROB_ONE. Needs 0 < p1 < RC_PROB_ONE. */
static inline void rc_encode_bit(rc_encoder *rc, int bit, uint32_t p1)
{
    uint64_t split = (rc->range >> RC_PROB_BITS) * p1;
    uint64_t if_zero = (uint64_t)(bit != 0) - 1; /* a mask: a branch here would be mispredicted */
    rc_encoder_narrow(rc, split & if_zero, split + ((rc->range - 2 * split) & if_zero));
}

/* End the payload with the fewest bytes (0 to 4) that single out the final range.
 * Returns its length, which may be 0, or CFS_NO_ROOM. */
static inline ptrdiff_t rc_encoder_finish(rc_encoder *rc)
{
    uint64_t dropped = UINT64_MAX;
    while ((-rc->low & dropped) >= rc->range)
        dropped >>= 8;
    rc_raise_low(rc, -rc->low & dropped);
    while (rc->low)
        rc_put_byte(rc);
    return rc_encoder_full(rc) ? CFS_NO_ROOM : (ptrdiff_t)rc->length;
}

static inline void rc_get_word(rc_decoder *rc)
{
    for (int i = 0; i < RC_WORD; i++, rc->position++)
        rc->code = rc->code << 8 | (rc->position < rc->length ? rc->src[rc->position] : 0);
}

/* Start on any bytes. Nothing is ever read outside src[0, length). */
static inline void rc_decoder_init(rc_decoder *rc, const uint8_t *src, size_t length)
{
    *rc = (rc_decoder){.range = UINT64_MAX, .src = src, .length = length};
    rc_get_word(rc);
    rc_get_word(rc);
}

/* Whether more was decoded than the payload can hold. Decoding on is safe, but in vain. */
static inline bool rc_decoder_overrun(const rc_decoder *rc)
{
    return rc->position > rc->length + RC_WINDOW;
}

static inline void rc_decoder_narrow(rc_decoder *rc, uint64_t offset, uint64_t range)
{
    rc->code -= offset;
    rc->range = range;
    if (range < RC_MIN_RANGE) {
        rc_get_word(rc);
        rc->range <<= 8 * RC_WORD;
    }
}

/* Return a count that the next symbol owns: below `total` whatever the bytes.
 * Needs 1 <= total <= RC_MAX_TOTAL. Follow it with rc_decode_consume. */
static inline uint32_t rc_decode_target(rc_decoder *rc, uint32_t total)
{
    rc->step = rc->range / total;
    uint64_t target = rc->code / rc->step;
    return target < total ? (uint32_t)target : total - 1;
}

/* Pass the symbol whose counts [start, start + count) hold the target. */
static inline void rc_decode_consume(rc_decoder *rc, uint32_t start, uint32_t count)
{
    rc_decoder_narrow(rc, rc->step * start, rc->step * count);
}

/* Return the bit that rc_encode_bit coded with the same `p1`. */
static inline int rc_decode_bit(rc_decoder *rc, uint32_t p1)
{
    uint64_t split = (rc->range >> RC_PROB_BITS) * p1;
    int bit = rc->code < split;
    uint64_t if_zero = (uint64_t)bit - 1;
    rc_decoder_narrow(rc, split & if_zero, split + ((rc->range - 2 * split) & if_zero));
    return bit;
}

/* Call after the last symbol. Returns 0, or CFS_MALFORMED if no encoder would have ended here.
 * This catches most truncation and padding, but it is no checksum. */
static inline int rc_decoder_finish(const rc_decoder *rc)
{
    bool unread = rc->length + RC_WINDOW > rc->position + RC_WORD;
    return rc_decoder_overrun(rc) || unread || rc->code >= rc->range ? CFS_MALFORMED : 0;
}

#endif
