/* Training a dictionary from samples of the data that it is to prime. */
#ifndef CFS_TRAIN_H
#define CFS_TRAIN_H

#include "kernel.h"

/* Samples laid end to end. `ends` never falls, and its last is the size of `bytes`. */
typedef struct {
    const uint8_t *bytes;
    const uint32_t *ends;
    size_t count;
} cfs_samples;

static inline size_t cfs_sample_start(cfs_samples samples, size_t number)
{
    return number ? samples.ends[number - 1] : 0;
}

/* Write a dictionary of at most `capacity` <= CFS_MAX_DICTIONARY bytes, the most useful last.
 * Returns its length, which is 0 if the samples have nothing in common, or CFS_NO_MEMORY. */
ptrdiff_t cfs_train(cfs_samples samples, uint8_t *dst, size_t capacity);

/* Write the codes that `lzh` should start from when primed with `content` (not empty), in the form
 * in which a dictionary begins with them. Returns their length, CFS_NO_ROOM or CFS_NO_MEMORY. */
ptrdiff_t lzh_train_codes(cfs_samples samples, const uint8_t *content, size_t size, uint8_t *dst,
                          size_t capacity);

#endif
