/* Counting the symbols of a parse, and pricing them for the next one. */
#ifndef CFS_LZ_LZH_PRICES_H
#define CFS_LZ_LZH_PRICES_H

#include "lzh_sequences.h"

/* Add the symbols of `parse` to `counts`. Returns the extra bits that go with them. */
size_t lzh_count(const uint8_t *src, const lzh_parse *parse, lzh_counts *counts);

/* Prices for a first parse of src[0, size), from its bytes alone. */
void lzh_guess_prices(const uint8_t *src, size_t size, lzh_prices *prices);

/* Set one code's prices to what an ideal coder would spend, given `counts`. */
void lzh_price_by_counts(const lzh_counts *counts, size_t code, lzh_prices *prices);

/* Set one code's prices to its lengths; a symbol without a codeword costs `absent_bits`. */
void lzh_price_by_lengths(const lzh_codes *codes, size_t code, unsigned absent_bits, lzh_prices *prices);

#endif
