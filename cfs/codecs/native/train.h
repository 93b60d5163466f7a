/* Training a dictionary from samples of the data that it is to prime. */
#ifndef CFS_TRAIN_H
#define CFS_TRAIN_H

#include "samples.h"

/* Write a dictionary of at most `capacity` <= CFS_MAX_DICTIONARY bytes, the most useful last.
 * Returns its length, which is 0 if the samples have nothing in common, or CFS_NO_MEMORY. */
ptrdiff_t cfs_train(cfs_samples samples, uint8_t *dst, size_t capacity);

#endif
