#include "frame.h"

#include <stdlib.h>

#include "lz/lzh.h"
#include "recognise.h"

#define IN_LZH 1 /* a first byte; every other payload starts with a 0 bit */

ptrdiff_t media_encode(media_encoder *encode, const uint8_t *src, size_t size, uint8_t *dst, size_t capacity)
{
    bit_writer out = bit_writer_at(dst, capacity);
    bits_put(&out, 0, 1);
    ptrdiff_t length = encode(src, size, &out);
    media_likeness found = media_recognise(src, size);
    if (length == CFS_NO_MEMORY || found.samples || found.bilevel)
        return length;

    size_t room = length < 0 ? capacity : (size_t)length - 1;
    if (room < 2)
        return length;
    uint8_t *other = malloc(room - 1);
    ptrdiff_t other_length = other ? cfs_lzh.encode(src, size, other, room - 1, NULL, NULL) : CFS_NO_MEMORY;
    if (other_length >= 0) {
        dst[0] = IN_LZH;
        memcpy(dst + 1, other, (size_t)other_length);
        length = 1 + other_length;
    }
    free(other);
    return other_length == CFS_NO_MEMORY ? CFS_NO_MEMORY : length;
}

int media_decode(media_decoder *decode, const uint8_t *src, size_t length, uint8_t *dst, size_t size)
{
    if (length && src[0] == IN_LZH)
        return cfs_lzh.decode(src + 1, length - 1, dst, size, NULL);
    bit_reader in = bit_reader_at(src, length);
    return bits_get(&in, 1) ? CFS_MALFORMED : decode(&in, dst, size);
}
