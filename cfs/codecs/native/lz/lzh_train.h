/* Fitting the codes that a dictionary gives `lzh`. */
#ifndef CFS_LZ_LZH_TRAIN_H
#define CFS_LZ_LZH_TRAIN_H

#include "samples.h"

/* Write the codes that `lzh` should start from when primed with `content` (not empty), in the form
 * in which a dictionary begins with them. Returns their length, CFS_NO_ROOM or CFS_NO_MEMORY. */
ptrdiff_t lzh_train_codes(cfs_samples samples, const uint8_t *content, size_t size, uint8_t *dst,
                          size_t capacity);

#endif
