/* Bits whose odds are learnt as they are coded, in a range-coded stream that follows a payload's header. */
#ifndef CFS_MEDIA_ADAPTIVE_H
#define CFS_MEDIA_ADAPTIVE_H

#include "model/coder.h"

/* All zero is a bit of even odds that has not been seen. */
typedef struct {
    int16_t lean; /* the probability of a 1, less a half, in 65,536ths */
    uint16_t seen;
} adaptive_bit;

/* Move the odds towards `bit` by about 1 / (times seen) of the way, but by at least 2^-slowest. */
ALWAYS_INLINE void learn_bit(adaptive_bit *odds, int bit, unsigned slowest)
{
    int goal = (2 * bit - 1) * (int)(RC_PROB_ONE / 2 - 1);
    unsigned rate = floor_log2(odds->seen + 3u);
    /* A 1 is rounded up and a 0 down, so both reach the end of the scale however slow the rate. */
    odds->lean = (int16_t)(odds->lean + ((goal - odds->lean + (bit << rate) - bit) >> rate));
    odds->seen += rate < slowest;
}

/* Encode `bit` or decode one, learn it and return it. */
ALWAYS_INLINE int code_adaptive(model_coder *coder, bool decoding, adaptive_bit *odds, int bit,
                                unsigned slowest)
{
    bit = code_bit(coder, decoding, bit, (int)(RC_PROB_ONE / 2) + odds->lean);
    learn_bit(odds, bit, slowest);
    return bit;
}

/* Start the stream at the next whole byte of `out`. Returns false if the header already has no room. */
static inline bool start_encoding(model_coder *coder, const bit_writer *out)
{
    ptrdiff_t header = bits_finish(out);
    *coder = (model_coder){0};
    if (header >= 0)
        rc_encoder_init(&coder->encoder, out->data + header, out->capacity - (size_t)header);
    return header >= 0;
}

/* Returns the length of header and stream together, or CFS_NO_ROOM. */
static inline ptrdiff_t finish_encoding(model_coder *coder, const bit_writer *out)
{
    ptrdiff_t length = rc_encoder_finish(&coder->encoder);
    return length < 0 ? length : bits_finish(out) + length;
}

/* Start at the next whole byte of `in`, which has not overrun. */
static inline void start_decoding(model_coder *coder, const bit_reader *in)
{
    size_t header = bits_bytes_read(in);
    *coder = (model_coder){0};
    rc_decoder_init(&coder->decoder, in->data + header, in->length - header);
}

#endif
