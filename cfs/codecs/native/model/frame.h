/* The one to four bytes before the coded stream in a `ppm` or `mix` payload. */
#ifndef CFS_MODEL_FRAME_H
#define CFS_MODEL_FRAME_H

#include <stdlib.h>
#include <string.h>

#include "filters.h"

#define FRAME_HAS_FILTER 0x80
#define FRAME_HAS_PERIOD 0x40
#define FRAME_MODE 0x3F

typedef struct {
    uint8_t mode; /* the codec's own, within FRAME_MODE */
    uint8_t filter;
    uint16_t period; /* the length of the block's records or rows, or 0 */
} frame_header;

/* Returns the header's length or CFS_NO_ROOM. */
static inline ptrdiff_t frame_write(frame_header header, uint8_t *dst, size_t capacity)
{
    uint8_t bytes[4] = {header.mode};
    size_t length = 1;
    if (header.filter) {
        bytes[0] |= FRAME_HAS_FILTER;
        bytes[length++] = header.filter;
    }
    if (header.period) {
        bytes[0] |= FRAME_HAS_PERIOD;
        bytes[length++] = (uint8_t)header.period;
        bytes[length++] = (uint8_t)(header.period >> 8);
    }
    if (length > capacity)
        return CFS_NO_ROOM;
    memcpy(dst, bytes, length);
    return (ptrdiff_t)length;
}

/* Returns the header's length, or CFS_MALFORMED if it is cut short or names no known filter. */
static inline ptrdiff_t frame_read(frame_header *header, const uint8_t *src, size_t length)
{
    uint8_t bytes[4] = {0};
    for (size_t i = 0; i < sizeof bytes && i < length; i++)
        bytes[i] = src[i];
    size_t at = 1;
    *header = (frame_header){.mode = bytes[0] & FRAME_MODE};
    if (bytes[0] & FRAME_HAS_FILTER)
        header->filter = bytes[at++];
    if (bytes[0] & FRAME_HAS_PERIOD) {
        header->period = (uint16_t)(bytes[at] | bytes[at + 1] << 8);
        at += 2;
    }
    return at <= length && cfs_filter_valid(header->filter) ? (ptrdiff_t)at : CFS_MALFORMED;
}

/* Return the bytes to code, or NULL when out of memory. The caller frees `*copy` afterwards. */
static inline const uint8_t *frame_filter(uint8_t filter, const uint8_t *src, size_t size, uint8_t **copy)
{
    *copy = filter ? malloc(size) : NULL;
    if (*copy)
        cfs_filter_apply(filter, src, *copy, size);
    return filter ? *copy : src;
}

#endif
