/* What both ends of `sound` share (docs/formats/media.md).
 *
 * A recording is cut into frames. In a frame, channels are taken two at a time, and each such group is turned
 * into as many signals, which are predicted one by one. */
#ifndef CFS_MEDIA_SOUND_FORMAT_H
#define CFS_MEDIA_SOUND_FORMAT_H

#include "lpc.h"
#include "sample_format.h"

enum {
    LONGEST_FRAME = LPC_MAX_SAMPLES, /* samples of each channel */
    HALVINGS_BITS = 3,               /* a frame is the longest, halved this field's value times */
    SHIFT_BITS = 5,
    PAIRING_BITS = 2,
    ORDER_BITS = 6,
    PRECISION_BITS = 5,
};

typedef enum { LEFT, RIGHT, MID, SIDE, SIGNAL_KINDS } signal_kind;

/* The signals of a pair. A lone channel is LEFT. */
typedef enum { LEFT_RIGHT, LEFT_SIDE, RIGHT_SIDE, MID_SIDE, PAIRINGS } pairing;
static const signal_kind signals_of[PAIRINGS][2] = {{LEFT, RIGHT}, {LEFT, SIDE}, {RIGHT, SIDE}, {MID, SIDE}};

/* A frame of one signal, and what went before it. */
typedef struct {
    int32_t values[LPC_MAX_ORDER + LONGEST_FRAME];
} signal_buffer;

CFS_INLINE int32_t *frame_of(signal_buffer *buffer)
{
    return buffer->values + LPC_MAX_ORDER;
}

/* How many samples each channel has. Needs format.lead <= size. */
CFS_INLINE size_t samples_a_channel(sample_format format, size_t size)
{
    return (size - format.lead) / (format.width * format.channels);
}

CFS_INLINE unsigned group_size(sample_format format, unsigned first_channel)
{
    return format.channels - first_channel > 1 ? 2 : 1;
}

/* Fill `buffer` with a channel's signed samples from LPC_MAX_ORDER before `start` until `end`.
 * Those before the block are 0. */
static inline void load_channel(const uint8_t *block, sample_format format, unsigned channel, size_t start,
                                size_t end, signal_buffer *buffer)
{
    size_t history = min_size(start, LPC_MAX_ORDER), step = format.width * format.channels;
    uint32_t flip = format.is_signed ? 0 : top_bit(format);
    int32_t *to = frame_of(buffer) - history;
    memset(buffer->values, 0, LPC_MAX_ORDER * sizeof *to);
    for (size_t i = start - history; i < end; i++) {
        const uint8_t *from = block + format.lead + channel * format.width + i * step;
        *to++ = sign_extend(load_sample(from, format.width, format.big_endian) ^ flip, 8 * format.width);
    }
}

/* Given LEFT, and RIGHT if `channels` is 2, drop their low `shift` bits and derive the other signals:
 * in the history, and in the first `count` samples of the frame. */
static inline void derive_signals(signal_buffer *signals, unsigned channels, unsigned shift, size_t count)
{
    for (unsigned channel = 0; channel < channels; channel++)
        for (size_t i = 0; i < LPC_MAX_ORDER + count; i++)
            signals[channel].values[i] >>= shift;
    for (size_t i = 0; channels == 2 && i < LPC_MAX_ORDER + count; i++) {
        uint32_t right = (uint32_t)signals[RIGHT].values[i];
        int32_t side = (int32_t)((uint32_t)signals[LEFT].values[i] - right);
        signals[SIDE].values[i] = side;
        signals[MID].values[i] = (int32_t)(right + (uint32_t)(side >> 1));
    }
}

#endif
