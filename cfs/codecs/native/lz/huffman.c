#include "huffman.h"

#include <stdlib.h>

#define SYMBOL_BITS 16

static int ascending(const void *a, const void *b)
{
    uint64_t x = *(const uint64_t *)a, y = *(const uint64_t *)b;
    return (x > y) - (x < y);
}

/* Package-merge: each level's list merges the leaves with pairs from the level before, and a leaf's
 * length is the number of levels in which it is among the items chosen. */
void huffman_lengths(const uint32_t *counts, size_t symbols, uint8_t *lengths)
{
    uint64_t leaves[HUFFMAN_MAX_SYMBOLS]; /* the count above the symbol */
    size_t used = 0;
    memset(lengths, 0, symbols);
    for (size_t symbol = 0; symbol < symbols; symbol++)
        if (counts[symbol])
            leaves[used++] = (uint64_t)counts[symbol] << SYMBOL_BITS | symbol;
    if (used == 1)
        lengths[low_bits(leaves[0], SYMBOL_BITS)] = 1;
    if (used <= 1)
        return;
    qsort(leaves, used, sizeof *leaves, ascending);

    uint32_t weights[2][2 * HUFFMAN_MAX_SYMBOLS];
    uint16_t leaves_among[HUFFMAN_MAX_BITS][2 * HUFFMAN_MAX_SYMBOLS]; /* a list's first so many items */
    size_t items = 0;
    for (size_t level = 0; level < HUFFMAN_MAX_BITS; level++) {
        const uint32_t *pair = weights[~level & 1], *pairs_end = pair + (items & ~(size_t)1);
        size_t leaf = 0;
        leaves_among[level][0] = 0;
        for (items = 0; leaf < used || pair < pairs_end; leaves_among[level][++items] = (uint16_t)leaf) {
            uint32_t single = leaf < used ? (uint32_t)(leaves[leaf] >> SYMBOL_BITS) : UINT32_MAX;
            uint32_t package = pair < pairs_end ? pair[0] + pair[1] : UINT32_MAX;
            bool is_leaf = single <= package;
            weights[level & 1][items] = is_leaf ? single : package;
            leaf += is_leaf;
            pair += is_leaf ? 0 : 2;
        }
    }
    for (size_t level = HUFFMAN_MAX_BITS, chosen = 2 * used - 2; level--;) {
        size_t chosen_leaves = leaves_among[level][chosen];
        for (size_t leaf = 0; leaf < chosen_leaves; leaf++)
            lengths[low_bits(leaves[leaf], SYMBOL_BITS)]++;
        chosen = 2 * (chosen - chosen_leaves);
    }
}

bool huffman_fits(const uint8_t *lengths, size_t symbols)
{
    unsigned taken = 0, all = 1 << HUFFMAN_MAX_BITS;
    for (size_t symbol = 0; symbol < symbols; symbol++)
        taken += (all >> lengths[symbol]) % all; /* nothing for a length of 0 */
    return taken <= all;
}

/* Fill `order` with the symbols that have codewords, by length and then by value, and `ends` with
 * where each length's symbols end in it. */
static void sort_by_length(const uint8_t *lengths, size_t symbols, uint16_t *order, uint16_t *ends)
{
    uint16_t used[HUFFMAN_MAX_SYMBOLS], counts[HUFFMAN_MAX_BITS + 1] = {0};
    size_t count = 0;
    for (size_t symbol = 0; symbol < symbols; symbol++) {
        used[count] = (uint16_t)symbol;
        count += lengths[symbol] > 0;
    }
    for (size_t i = 0; i < count; i++)
        counts[lengths[used[i]]]++;
    ends[0] = 0;
    for (size_t bits = 1; bits <= HUFFMAN_MAX_BITS; bits++)
        ends[bits] = ends[bits - 1] + counts[bits - 1];
    for (size_t i = 0; i < count; i++)
        order[ends[lengths[used[i]]]++] = used[i];
}

/* Add one to a reversed codeword of `bits` bits. Lengthening one needs nothing: zeros go on top. */
CFS_INLINE unsigned next_codeword(unsigned codeword, unsigned bits)
{
    unsigned carry_stop = floor_log2((unsigned)low_bits(~codeword, bits) | 1);
    return (unsigned)low_bits(codeword, carry_stop) | 1u << carry_stop;
}

void huffman_codewords(const uint8_t *lengths, size_t symbols, uint16_t *codewords)
{
    uint16_t order[HUFFMAN_MAX_SYMBOLS], ends[HUFFMAN_MAX_BITS + 1];
    sort_by_length(lengths, symbols, order, ends);
    for (unsigned rank = 0, codeword = 0; rank < ends[HUFFMAN_MAX_BITS]; rank++) {
        codewords[order[rank]] = (uint16_t)codeword;
        codeword = next_codeword(codeword, lengths[order[rank]]);
    }
}

/* The table for each length is two copies of the one before, plus that length's codewords. */
void huffman_build(huffman_table *table, const uint8_t *lengths, size_t symbols)
{
    uint16_t order[HUFFMAN_MAX_SYMBOLS], ends[HUFFMAN_MAX_BITS + 1];
    sort_by_length(lengths, symbols, order, ends);
    table->entries[0] = 0;
    for (unsigned bits = 1, rank = 0, codeword = 0; bits <= HUFFMAN_MAX_BITS; bits++) {
        size_t half = (size_t)1 << (bits - 1);
        memcpy(table->entries + half, table->entries, half * sizeof *table->entries);
        for (; rank < ends[bits]; rank++) {
            table->entries[codeword] = (uint16_t)(order[rank] << HUFFMAN_LENGTH_BITS | bits);
            codeword = next_codeword(codeword, bits);
        }
    }
}
