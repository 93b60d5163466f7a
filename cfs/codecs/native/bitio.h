/* Little-endian loads and stores, and bit streams that fill each byte from its lowest bit.
 *
 * Neither the writer nor the reader fails call by call: a writer out of room drops bits and a reader
 * out of input sees zeros. The caller asks once, at the end, whether that happened. */
#ifndef CFS_BITIO_H
#define CFS_BITIO_H

#include <stdbool.h>
#include <string.h>

#include "kernel.h"

#define CFS_INLINE static inline __attribute__((always_inline))
#define CFS_LIKELY(condition) __builtin_expect(!!(condition), 1)
#define CFS_UNLIKELY(condition) __builtin_expect(!!(condition), 0)

#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
#define CFS_LITTLE_ENDIAN(bits, value) __builtin_bswap##bits(value)
#else
#define CFS_LITTLE_ENDIAN(bits, value) (value)
#endif

/* load_le16, load_le32, load_le64 and the matching store_le*, at any alignment. */
#define CFS_DEFINE_ACCESS(bits)                                                                    \
    CFS_INLINE uint##bits##_t load_le##bits(const uint8_t *from)                                   \
    {                                                                                              \
        uint##bits##_t value;                                                                      \
        memcpy(&value, from, sizeof value);                                                        \
        return CFS_LITTLE_ENDIAN(bits, value);                                                     \
    }                                                                                              \
    CFS_INLINE void store_le##bits(uint8_t *to, uint##bits##_t value)                              \
    {                                                                                              \
        value = CFS_LITTLE_ENDIAN(bits, value);                                                    \
        memcpy(to, &value, sizeof value);                                                          \
    }
CFS_DEFINE_ACCESS(16)
CFS_DEFINE_ACCESS(32)
CFS_DEFINE_ACCESS(64)

/* The position of the highest set bit of `value`, which is not 0. */
CFS_INLINE unsigned floor_log2(uint32_t value)
{
    return 31 ^ (unsigned)__builtin_clz(value);
}

/* The lowest `count` bits of `value`; count < 64. */
CFS_INLINE uint64_t low_bits(uint64_t value, unsigned count)
{
    return value & (((uint64_t)1 << count) - 1);
}

typedef struct {
    uint8_t *data;
    size_t capacity;
    size_t length;    /* whole bytes so far, dropped ones included */
    uint64_t pending; /* the bits of the unfinished byte */
    unsigned count;   /* how many those are: below 8 */
} bit_writer;

CFS_INLINE bit_writer bit_writer_at(uint8_t *data, size_t capacity)
{
    return (bit_writer){.data = data, .capacity = capacity};
}

/* Append `value` as `count` bits, lowest first; count <= 32 and value < 2^count.
 * Bytes past the stream's end but within its capacity may be overwritten. */
CFS_INLINE void bits_put(bit_writer *writer, uint32_t value, unsigned count)
{
    writer->pending |= (uint64_t)value << writer->count;
    writer->count += count;
    if (CFS_LIKELY(writer->length + 8 <= writer->capacity))
        store_le64(writer->data + writer->length, writer->pending);
    else
        for (size_t at = writer->length; at < writer->capacity; at++)
            writer->data[at] = (uint8_t)(writer->pending >> 8 * (at - writer->length));
    writer->length += writer->count / 8;
    writer->pending >>= writer->count & ~7u;
    writer->count &= 7;
}

/* Whether bits have been dropped, so that an encoder can give up early. */
CFS_INLINE bool bits_overflowed(const bit_writer *writer)
{
    return writer->length + (writer->count > 0) > writer->capacity;
}

/* The stream's length in bytes, the last one padded with zeros, or CFS_NO_ROOM. */
CFS_INLINE ptrdiff_t bits_finish(const bit_writer *writer)
{
    return bits_overflowed(writer) ? CFS_NO_ROOM : (ptrdiff_t)(writer->length + (writer->count > 0));
}

typedef struct {
    const uint8_t *data;
    size_t length;
    size_t position; /* in bits; may pass the end */
} bit_reader;

#define BITS_IN_WINDOW 57 /* an 8-byte load less a shift of up to 7 */

CFS_INLINE bit_reader bit_reader_at(const uint8_t *data, size_t length)
{
    return (bit_reader){.data = data, .length = length};
}

/* At least the next BITS_IN_WINDOW bits, without consuming them. */
CFS_INLINE uint64_t bits_window(const bit_reader *reader)
{
    size_t first = reader->position / 8;
    uint64_t window = 0;
    if (CFS_LIKELY(first + 8 <= reader->length))
        window = load_le64(reader->data + first);
    else
        for (size_t at = first; at < reader->length; at++)
            window |= (uint64_t)reader->data[at] << 8 * (at - first);
    return window >> reader->position % 8;
}

CFS_INLINE void bits_skip(bit_reader *reader, unsigned count)
{
    reader->position += count;
}

/* The next `count` bits, without consuming them; count <= 32. */
CFS_INLINE uint32_t bits_peek(const bit_reader *reader, unsigned count)
{
    return (uint32_t)low_bits(bits_window(reader), count);
}

/* Consume and return `count` bits; count <= 32. */
CFS_INLINE uint32_t bits_get(bit_reader *reader, unsigned count)
{
    uint32_t value = bits_peek(reader, count);
    bits_skip(reader, count);
    return value;
}

/* Whether more bits have been consumed than the stream holds. */
CFS_INLINE bool bits_overran(const bit_reader *reader)
{
    return reader->position > 8 * reader->length;
}

/* The bytes consumed, a partly read one included: `length` after reading a whole stream. */
CFS_INLINE size_t bits_bytes_read(const bit_reader *reader)
{
    return (reader->position + 7) / 8;
}

#endif
