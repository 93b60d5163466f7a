/* Coding a block against a base: long stretches are copied from it, and a kernel codes the rest, having
 * learned the parts of the base that lie near. So the time and the payload both follow the difference. */
#ifndef CFS_DELTA_H
#define CFS_DELTA_H

#include "kernel.h"

#define DELTA_LEAST_COPY 32

typedef struct {
    size_t least_copy; /* no less than DELTA_LEAST_COPY */
    size_t effort;     /* bytes of the base that may be learned for each new byte */
} delta_options;

/* These are as a kernel's `encode` and `decode`. The kernel must have `encode_gaps`. */
ptrdiff_t cfs_delta_encode(const cfs_kernel *kernel, const uint8_t *src, size_t size, cfs_base base,
                           uint8_t *dst, size_t capacity, delta_options options, void *primed);
int cfs_delta_decode(const cfs_kernel *kernel, const uint8_t *src, size_t length, cfs_base base, uint8_t *dst,
                     size_t size, void *primed);

/* Write to `dst` the bytes of src[0, size) that no copy from the base covers, and count the copies.
 * Returns how many bytes those are, or CFS_NO_MEMORY. */
ptrdiff_t cfs_delta_gaps(const uint8_t *src, size_t size, cfs_base base, uint8_t *dst, size_t *copies);

#endif
