/* Lists of signed numbers in Rice's code, cut into equal partitions that each have a parameter of their own.
 */
#ifndef CFS_MEDIA_RICE_H
#define CFS_MEDIA_RICE_H

#include "bitio.h"

#define RICE_MAX_COUNT 4096

/* About how many bits rice_put would write. */
size_t rice_bits(const int32_t *values, size_t count);

void rice_put(bit_writer *out, const int32_t *values, size_t count);

/* Returns false if the list is malformed. */
bool rice_get(bit_reader *in, int32_t *values, size_t count);

#endif
