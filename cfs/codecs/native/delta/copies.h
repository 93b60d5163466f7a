/* The long stretches that a block shares with its base. docs/formats/delta.md describes their bytes. */
#ifndef CFS_DELTA_COPIES_H
#define CFS_DELTA_COPIES_H

#include <stdbool.h>

#include "kernel.h"

#define SHORTEST_COPY 16 /* that a payload may hold, which bounds their number */

typedef struct {
    uint32_t at, from, length; /* where it lies in the block, and in the base */
} delta_copy;

/* All that a payload says before the codec's part. */
typedef struct {
    delta_copy *copies; /* in the block's order, with room for size / SHORTEST_COPY */
    size_t count;
    unsigned reach; /* the base is learned for (1 << reach) - 1 bytes on each side of a copy's ends */
    bool stored;    /* the new bytes follow as they are */
} delta_script;

#define REACH_BITS 5
#define MOST_REACH 23 /* covers any base */

/* Fill in the script's copies, none shorter than `least` >= 32. Returns 0 or CFS_NO_MEMORY. */
int delta_find_copies(delta_script *script, const uint8_t *src, size_t size, cfs_base base, size_t least);

/* Returns the length written, or CFS_NO_ROOM. */
ptrdiff_t delta_write_script(const delta_script *script, size_t size, uint8_t *dst, size_t capacity);

/* Returns the length read, or CFS_MALFORMED. Every copy then lies within the block and the base. */
ptrdiff_t delta_read_script(delta_script *script, size_t size, size_t base_size, const uint8_t *src,
                            size_t length);

#endif
