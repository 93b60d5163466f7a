/* How a block's bytes make samples, and how to guess that from the bytes alone. */
#ifndef CFS_MEDIA_SAMPLE_FORMAT_H
#define CFS_MEDIA_SAMPLE_FORMAT_H

#include "numbers.h"

enum { MAX_WIDTH = 4, MAX_CHANNELS = 8, MAX_GUESSES = 4 };

typedef struct {
    unsigned width;    /* of a sample, in bytes */
    unsigned channels; /* whose samples take turns */
    unsigned lead;     /* bytes before the first sample: below 32 */
    bool big_endian, is_signed;
} sample_format;

/* The sample's bits, as an unsigned number. */
CFS_INLINE uint32_t load_sample(const uint8_t *from, unsigned width, bool big_endian)
{
    uint32_t value = 0;
    for (unsigned i = 0; i < width; i++)
        value = value << 8 | from[big_endian ? i : width - 1 - i];
    return value;
}

CFS_INLINE void store_sample(uint8_t *to, uint32_t value, unsigned width, bool big_endian)
{
    for (unsigned i = 0; i < width; i++)
        to[big_endian ? width - 1 - i : i] = (uint8_t)(value >> 8 * i);
}

/* Flipping this bit turns a signed sample into an unsigned one in the same order, and back. */
CFS_INLINE uint32_t top_bit(sample_format format)
{
    return 1u << (8 * format.width - 1);
}

void put_sample_format(bit_writer *out, sample_format format);
sample_format get_sample_format(bit_reader *in);

/* Fill `guesses` with the formats, within the given limits, in which src[0, size) is smoothest, the best
 * first. Returns how many are near enough to the best to deserve a trial: 1 to MAX_GUESSES. Each has lead <
 * width. */
size_t guess_sample_formats(const uint8_t *src, size_t size, unsigned most_width, unsigned most_channels,
                            sample_format *guesses);

#endif
