/* Cutting a parse into sections. */
#ifndef CFS_LZ_LZH_SPLIT_H
#define CFS_LZ_LZH_SPLIT_H

#include "lzh_sequences.h"

#define LZH_MAX_SPLIT 32 /* sections in a chunk */

/* Cut `parse` where new codes would repay their descriptions. Sets `ends` to the position at which
 * each section ends, and returns their number, or 0 when out of memory. */
size_t lzh_split(const uint8_t *src, const lzh_parse *parse, size_t *ends);

#endif
