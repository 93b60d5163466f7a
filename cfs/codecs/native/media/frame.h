/* What the codecs for pictures and sound share: a first bit that lets a block of another kind be in `lzh`,
 * so that a folder pinned to one of them may hold any file. docs/formats/media.md specifies the payloads. */
#ifndef CFS_MEDIA_FRAME_H
#define CFS_MEDIA_FRAME_H

#include "bitio.h"

/* Both go on from the payload's second bit, and return as those of cfs_kernel do. */
typedef ptrdiff_t media_encoder(const uint8_t *src, size_t size, bit_writer *out);
typedef int media_decoder(bit_reader *in, uint8_t *dst, size_t size);

ptrdiff_t media_encode(media_encoder *encode, const uint8_t *src, size_t size, uint8_t *dst, size_t capacity);
int media_decode(media_decoder *decode, const uint8_t *src, size_t length, uint8_t *dst, size_t size);

/* Define the kernel `symbol`. The further arguments initialise its name, id and summary. */
#define MEDIA_KERNEL(symbol, encoder, decoder, ...)                                                          \
    static ptrdiff_t symbol##_encode(const uint8_t *src, size_t size, uint8_t *dst, size_t capacity,         \
                                     const int *options, void *primed)                                       \
    {                                                                                                        \
        (void)options, (void)primed;                                                                         \
        return media_encode(encoder, src, size, dst, capacity);                                              \
    }                                                                                                        \
    static int symbol##_decode(const uint8_t *src, size_t length, uint8_t *dst, size_t size, void *primed)   \
    {                                                                                                        \
        (void)primed;                                                                                        \
        return media_decode(decoder, src, length, dst, size);                                                \
    }                                                                                                        \
    const cfs_kernel symbol = {__VA_ARGS__, .encode = symbol##_encode, .decode = symbol##_decode}

/* Bytes that belong to no whole sample go into the bit stream as they are. */
static inline void put_bytes(bit_writer *out, const uint8_t *bytes, size_t count)
{
    for (size_t i = 0; i < count; i++)
        bits_put(out, bytes[i], 8);
}

static inline void get_bytes(bit_reader *in, uint8_t *bytes, size_t count)
{
    for (size_t i = 0; i < count; i++)
        bytes[i] = (uint8_t)bits_get(in, 8);
}

#endif
