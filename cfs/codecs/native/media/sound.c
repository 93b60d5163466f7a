/* `sound`: linear prediction of samples, with the errors in Rice's code. This is the decoder. */
#include "rice.h"
#include "sound_encode.h"
#include "sound_format.h"

static bool get_signal(bit_reader *in, int32_t *frame, size_t count)
{
    lpc_filter filter = {.order = bits_get(in, ORDER_BITS)};
    if (filter.order > LPC_MAX_ORDER)
        return false;
    if (filter.order) {
        filter.precision = bits_get(in, PRECISION_BITS);
        if (!rice_get(in, filter.weights, filter.order))
            return false;
    }
    if (!rice_get(in, frame, count))
        return false;
    lpc_restore(&filter, frame, count);
    return true;
}

/* Work out LEFT and RIGHT from the two signals that were coded. */
static void unpair(signal_buffer *signals, pairing coded, size_t count)
{
    int32_t *left = frame_of(&signals[LEFT]), *right = frame_of(&signals[RIGHT]);
    const int32_t *mid = frame_of(&signals[MID]), *side = frame_of(&signals[SIDE]);
    for (size_t i = 0; coded == MID_SIDE && i < count; i++)
        right[i] = (int32_t)((uint32_t)mid[i] - (uint32_t)(side[i] >> 1));
    for (size_t i = 0; coded == LEFT_SIDE && i < count; i++)
        right[i] = (int32_t)((uint32_t)left[i] - (uint32_t)side[i]);
    for (size_t i = 0; coded >= RIGHT_SIDE && i < count; i++)
        left[i] = (int32_t)((uint32_t)right[i] + (uint32_t)side[i]);
}

/* `width` is the format's, as a constant. */
CFS_INLINE void store_channel(uint8_t *to, sample_format format, unsigned width, unsigned shift,
                              const int32_t *frame, size_t count)
{
    uint32_t flip = format.is_signed ? 0 : top_bit(format);
    for (size_t i = 0; i < count; i++)
        store_sample(to + i * width * format.channels, (uint32_t)frame[i] << shift ^ flip, width,
                     format.big_endian);
}

static bool get_group(bit_reader *in, uint8_t *dst, sample_format format, unsigned first, size_t start,
                      size_t count, signal_buffer *signals)
{
    unsigned channels = group_size(format, first), shift = bits_get(in, SHIFT_BITS);
    pairing coded = channels == 2 ? bits_get(in, PAIRING_BITS) : LEFT_RIGHT;
    for (unsigned i = 0; i < channels; i++)
        load_channel(dst, format, first + i, start, start, &signals[i]);
    derive_signals(signals, channels, shift, 0);
    for (unsigned i = 0; i < channels; i++)
        if (!get_signal(in, frame_of(&signals[signals_of[coded][i]]), count))
            return false;
    unpair(signals, coded, count);
    for (unsigned i = 0; i < channels; i++) {
        uint8_t *to = dst + format.lead + (start * format.channels + first + i) * format.width;
        const int32_t *frame = frame_of(&signals[i]);
        switch (format.width) {
        case 1: store_channel(to, format, 1, shift, frame, count); break;
        case 2: store_channel(to, format, 2, shift, frame, count); break;
        case 3: store_channel(to, format, 3, shift, frame, count); break;
        default: store_channel(to, format, 4, shift, frame, count);
        }
    }
    return true;
}

static int decode(bit_reader *in, uint8_t *dst, size_t size)
{
    sample_format format = get_sample_format(in);
    if (format.lead > size)
        return CFS_MALFORMED;
    signal_buffer *signals = malloc(SIGNAL_KINDS * sizeof *signals);
    if (!signals)
        return CFS_NO_MEMORY;
    size_t length = samples_a_channel(format, size),
           tail = format.lead + length * format.width * format.channels;
    get_bytes(in, dst, format.lead);
    get_bytes(in, dst + tail, size - tail);
    bool is_valid = true;
    for (size_t start = 0, count; is_valid && start < length; start += count) {
        count = min_size(LONGEST_FRAME >> bits_get(in, HALVINGS_BITS), length - start);
        for (unsigned first = 0; is_valid && first < format.channels; first += 2)
            is_valid = get_group(in, dst, format, first, start, count, signals);
    }
    free(signals);
    return is_valid && bits_bytes_read(in) == in->length ? 0 : CFS_MALFORMED;
}

MEDIA_KERNEL(cfs_sound, sound_encode, decode, .name = "sound", .id = 6,
             .summary = "linear prediction of samples in Rice codes, for recordings");
