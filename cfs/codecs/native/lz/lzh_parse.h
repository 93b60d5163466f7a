/* What the parts of the `lzh` encoder share: sequences, their statistics and their prices. */
#ifndef CFS_LZ_LZH_PARSE_H
#define CFS_LZ_LZH_PARSE_H

#include "lzh.h"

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

/* lzh_parse.c */

typedef struct lzh_parser lzh_parser;

/* A parser for src[0, size), standing before its first chunk; NULL when out of memory. */
lzh_parser *lzh_parser_open(const uint8_t *src, size_t size, lzh_primed *primed);
void lzh_parser_close(lzh_parser *parser);

/* Move to the next chunk and return its end, or 0 if there is none. */
size_t lzh_parser_advance(lzh_parser *parser);

/* Complete `parse`, whose `start`, `end` (within the chunk) and `before` are set, at the least price. */
void lzh_find_parse(lzh_parser *parser, const lzh_prices *prices, lzh_parse *parse);

/* lzh_prices.c */

/* Add the symbols of `parse` to `counts`. Returns the extra bits that go with them. */
size_t lzh_count(const uint8_t *src, const lzh_parse *parse, lzh_counts *counts);

/* Prices for a first parse of src[0, size), from its bytes alone. */
void lzh_guess_prices(const uint8_t *src, size_t size, lzh_prices *prices);

/* Set one code's prices to what an ideal coder would spend, given `counts`. */
void lzh_price_by_counts(const lzh_counts *counts, size_t code, lzh_prices *prices);

/* Set one code's prices to its lengths; a symbol without a codeword costs `absent_bits`. */
void lzh_price_by_lengths(const lzh_codes *codes, size_t code, unsigned absent_bits, lzh_prices *prices);

/* lzh_split.c */

#define LZH_MAX_SPLIT 32 /* sections in a chunk */

/* Cut `parse` where new codes would repay their descriptions. Sets `ends` to the position at which
 * each section ends, and returns their number, or 0 when out of memory. */
size_t lzh_split(const uint8_t *src, const lzh_parse *parse, size_t *ends);

#endif
