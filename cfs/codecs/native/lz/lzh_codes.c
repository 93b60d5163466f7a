/* How a payload describes its Huffman codes: as differences between code lengths. */
#include "lzh_codes.h"

enum {
    FIRST_GUESS = 8,
    /* Tokens below GAP are a length less its guess, modulo HUFFMAN_MAX_BITS.
     * GAP and an Elias gamma number stand for that many symbols without a codeword. */
    GAP = HUFFMAN_MAX_BITS,
    TOKENS,
    MAX_GAP_WIDTH = 8, /* enough for HUFFMAN_MAX_SYMBOLS */
};

/* The fixed codes of the tokens, for LZH_FRESH and LZH_REVISED. */
static const uint8_t token_lengths[2][TOKENS] = {
    {2, 3, 4, 4, 5, 5, 5, 5, 4, 4, 3, 3},
    {2, 2, 4, 5, 6, 6, 6, 6, 5, 4, 3, 3},
};
static uint16_t token_codewords[2][TOKENS];
static huffman_table token_tables[2];

__attribute__((constructor)) static void build_token_codes(void)
{
    for (size_t i = 0; i < 2; i++) {
        huffman_codewords(token_lengths[i], TOKENS, token_codewords[i]);
        huffman_build(&token_tables[i], token_lengths[i], TOKENS);
    }
}

void lzh_flat_codes(lzh_codes *codes)
{
    for (size_t code = 0; code < LZH_CODES; code++)
        memset(codes->lengths[code], (int)floor_log2((uint32_t)lzh_symbols(code) - 1) + 1,
               HUFFMAN_MAX_SYMBOLS);
}

void lzh_put_change(bit_writer *out, lzh_change change, size_t code, const uint8_t *old,
                    const uint8_t *lengths)
{
    bits_put(out, change != LZH_KEEP, 1);
    if (change == LZH_KEEP)
        return;
    bool revised = change == LZH_REVISED;
    bits_put(out, revised, 1);
    for (size_t symbol = 0, symbols = lzh_symbols(code), previous = FIRST_GUESS; symbol < symbols;) {
        uint32_t gap = 0;
        while (symbol + gap < symbols && !lengths[symbol + gap])
            gap++;
        size_t guess = revised && old[symbol] ? old[symbol] : previous;
        size_t token = gap ? GAP : (lengths[symbol] + HUFFMAN_MAX_BITS - guess) % HUFFMAN_MAX_BITS;
        bits_put(out, token_codewords[revised][token], token_lengths[revised][token]);
        if (gap) {
            unsigned width = floor_log2(gap);
            bits_put(out, 1u << width, width + 1);
            bits_put(out, (uint32_t)low_bits(gap, width), width);
            symbol += gap;
        } else {
            previous = lengths[symbol++];
        }
    }
}

static bool get_lengths(bit_reader *in, bool revised, uint8_t *lengths, size_t symbols)
{
    for (size_t symbol = 0, previous = FIRST_GUESS; symbol < symbols;) {
        size_t token = huffman_get(&token_tables[revised], in);
        if (token == GAP) {
            unsigned width = (unsigned)__builtin_ctzll(bits_window(in) | 2 << MAX_GAP_WIDTH);
            bits_skip(in, width + 1);
            size_t gap = ((size_t)1 << width) + bits_get(in, width);
            if (gap > symbols - symbol)
                return false;
            memset(lengths + symbol, 0, gap);
            symbol += gap;
        } else {
            size_t sum = (revised && lengths[symbol] ? lengths[symbol] : previous) + token;
            previous = sum > HUFFMAN_MAX_BITS ? sum - HUFFMAN_MAX_BITS : sum;
            lengths[symbol++] = (uint8_t)previous;
        }
    }
    return huffman_fits(lengths, symbols);
}

int lzh_get_change(bit_reader *in, size_t code, lzh_codes *codes)
{
    if (!bits_get(in, 1))
        return LZH_KEEP;
    bool revised = bits_get(in, 1);
    if (!get_lengths(in, revised, codes->lengths[code], lzh_symbols(code)))
        return CFS_MALFORMED;
    return revised ? LZH_REVISED : LZH_FRESH;
}
