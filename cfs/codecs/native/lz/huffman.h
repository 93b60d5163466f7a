/* Length-limited canonical Huffman codes, for the bit streams of bitio.h.
 *
 * A code is given by its lengths, one byte for each symbol; 0 means that the symbol has no codeword. */
#ifndef CFS_LZ_HUFFMAN_H
#define CFS_LZ_HUFFMAN_H

#include "bitio.h"

enum {
    HUFFMAN_MAX_BITS = 11, /* a decoding table is 4 KiB, and five codewords fit in a reader's window */
    HUFFMAN_MAX_SYMBOLS = 384,
    HUFFMAN_LENGTH_BITS = 4, /* the low bits of a table's entry; the symbol is above them */
};

/* Set `lengths` to the best code for `counts`, which sum to less than 2^28. A lone symbol gets one bit. */
void huffman_lengths(const uint32_t *counts, size_t symbols, uint8_t *lengths);

/* Whether lengths of up to HUFFMAN_MAX_BITS are valid: their codewords fit, if with room to spare. */
bool huffman_fits(const uint8_t *lengths, size_t symbols);

/* Set each symbol's codeword, reversed for `bits_put`, from valid `lengths`. */
void huffman_codewords(const uint8_t *lengths, size_t symbols, uint16_t *codewords);

typedef struct {
    uint16_t entries[1 << HUFFMAN_MAX_BITS];
} huffman_table;

/* Build a decoding table from valid `lengths`. Bits that are no codeword decode as symbol 0. */
void huffman_build(huffman_table *table, const uint8_t *lengths, size_t symbols);

/* Return the symbol whose codeword starts `window`, and set `*bits` to that codeword's length. */
CFS_INLINE unsigned huffman_peek(const huffman_table *table, uint64_t window, unsigned *bits)
{
    unsigned entry = table->entries[low_bits(window, HUFFMAN_MAX_BITS)];
    *bits = (unsigned)low_bits(entry, HUFFMAN_LENGTH_BITS);
    return entry >> HUFFMAN_LENGTH_BITS;
}

CFS_INLINE unsigned huffman_get(const huffman_table *table, bit_reader *reader)
{
    unsigned bits, symbol = huffman_peek(table, bits_window(reader), &bits);
    bits_skip(reader, bits);
    return symbol;
}

#endif
