/* What the parts of the `lzh` encoder share: sequences, their statistics and their prices. */
#ifndef CFS_LZ_LZH_SEQUENCES_H
#define CFS_LZ_LZH_SEQUENCES_H

#include "lzh_format.h"

#define LZH_BIT 16 /* prices are in sixteenths of a bit */

/* A run of literals and the match after it. */
typedef struct {
    uint32_t run, length;
    uint32_t source_extra;
    uint16_t command;
    uint8_t source, source_bits;
} lzh_sequence;

/* A parse of src[start, end). Literals fill what the sequences leave at its end. */
typedef struct {
    size_t start, end;
    lzh_recent before, after;
    lzh_sequence *sequences; /* room for one to every LZH_MIN_MATCH bytes */
    size_t count;
} lzh_parse;

typedef struct {
    uint32_t of[LZH_CODES][HUFFMAN_MAX_SYMBOLS];
} lzh_counts;

typedef struct {
    uint16_t of[LZH_CODES][HUFFMAN_MAX_SYMBOLS];
} lzh_prices;

/* log2(value) in 256ths of a bit, to within a few of them; value >= 1. */
CFS_INLINE uint32_t lzh_fine_log2(uint32_t value)
{
    unsigned whole = floor_log2(value);
    uint32_t fraction = (value << (31 - whole)) >> 23 & 255;
    return whole * 256 + fraction + (fraction * (256 - fraction) * 89 >> 16); /* the chord and a parabola */
}

#endif
