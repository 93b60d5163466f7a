/* Small arithmetic on prediction errors, shared by the codecs for pictures and sound. */
#ifndef CFS_MEDIA_NUMBERS_H
#define CFS_MEDIA_NUMBERS_H

#include <stdlib.h>

#include "intcodes.h"
#include "lz/bytes.h"

#define COST_BIT 16 /* costs are in sixteenths of a bit */

/* Map 0, -1, 1, -2, 2... to 0, 1, 2, 3, 4... */
CFS_INLINE uint32_t fold_sign(int32_t value)
{
    return (uint32_t)value << 1 ^ (uint32_t)(value >> 31);
}

CFS_INLINE int32_t unfold_sign(uint32_t folded)
{
    return (int32_t)(folded >> 1 ^ -(folded & 1));
}

/* The low `bits` bits of `value`, 1 to 32 of them, as a number in two's complement. */
CFS_INLINE int32_t sign_extend(uint32_t value, unsigned bits)
{
    return (int32_t)(value << (32 - bits)) >> (32 - bits);
}

/* log2(value) in COST_BITs: exact at powers of two and linear between them; value >= 1. */
CFS_INLINE uint32_t log_cost(uint32_t value)
{
    unsigned whole = floor_log2(value);
    return whole * COST_BIT + (value << (31 - whole) >> 27 & 15);
}

/* About what an adaptive coder spends on `error`. The constant makes noise cost its full width. */
CFS_INLINE uint32_t error_cost(int32_t error)
{
    uint32_t magnitude = error < 0 ? -(uint32_t)error : (uint32_t)error;
    return (log_cost(magnitude | !magnitude) + 2 * COST_BIT) * (magnitude != 0) + COST_BIT / 2;
}

/* The place of probe number `i` among `count` places. The golden ratio spreads them over rows of any length.
 */
CFS_INLINE size_t probe_at(size_t i, size_t count)
{
    return (size_t)(((uint64_t)i * GOLDEN_MULTIPLIER >> 32) * count >> 32);
}

#endif
