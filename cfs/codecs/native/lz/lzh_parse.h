/* Finding the cheapest parse of a block at given prices. */
#ifndef CFS_LZ_LZH_PARSE_H
#define CFS_LZ_LZH_PARSE_H

#include "lzh_sequences.h"

typedef struct lzh_parser lzh_parser;

/* A parser for src[0, size), standing before its first chunk; NULL when out of memory. */
lzh_parser *lzh_parser_open(const uint8_t *src, size_t size, lzh_primed *primed);
void lzh_parser_close(lzh_parser *parser);

/* Move to the next chunk and return its end, or 0 if there is none. */
size_t lzh_parser_advance(lzh_parser *parser);

/* Complete `parse`, whose `start`, `end` (within the chunk) and `before` are set, at the least price. */
void lzh_find_parse(lzh_parser *parser, const lzh_prices *prices, lzh_parse *parse);

#endif
