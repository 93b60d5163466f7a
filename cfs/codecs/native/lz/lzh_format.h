/* The alphabets and codes of the `lzh` payload (docs/formats/lz.md). */
#ifndef CFS_LZ_LZH_FORMAT_H
#define CFS_LZ_LZH_FORMAT_H

#include "huffman.h"
#include "matches.h"

enum {
    LZH_MIN_MATCH = 2,
    LZH_RECENT = 3, /* distances remembered */

    /* A command is the class of a run of literals and the class of the match's length after it.
     * One codeword for both wastes less than two would, since most runs are empty. */
    LZH_RUN_CLASSES = 12,
    LZH_LENGTH_CLASSES = 32,
    LZH_COMMANDS = LZH_RUN_CLASSES * LZH_LENGTH_CLASSES,

    /* A source is a recent distance, or the class of a distance back from the match, or the class of
     * one back from the dictionary's end. There are four classes to each power of two. */
    LZH_FIRST_IN_BLOCK = LZH_RECENT,
    LZH_FIRST_IN_DICTIONARY = LZH_FIRST_IN_BLOCK + 84,
    LZH_SOURCES = LZH_FIRST_IN_DICTIONARY + 76,

    /* Every section but the last holds this much, which bounds the tables that a decoder builds. */
    LZH_MIN_SECTION = 1024,
    LZH_MAX_LITERALS = LZ_CHUNK, /* in a section */
    LZH_STREAMS = 4,             /* for literals, so that four lookups are under way at once */
    LZH_MIN_INTERLEAVED = 1024,  /* fewer literals than this do not repay the streams' lengths */
    LZH_WIDTH_BITS = 5,          /* a number is its width, then its bits below the highest */
    LZH_FILTER_BITS = 8,
};

/* The codes in force during a section. Sources have two, as recent distances are common after
 * literals and rare straight after a match. */
enum { LZH_LITERAL_CODE, LZH_COMMAND_CODE, LZH_SOURCE_CODE, LZH_SOURCE_AFTER_RUN_CODE, LZH_CODES };

typedef struct {
    uint8_t lengths[LZH_CODES][HUFFMAN_MAX_SYMBOLS];
} lzh_codes;

CFS_INLINE size_t lzh_symbols(size_t code)
{
    return code == LZH_LITERAL_CODE ? 256 : code == LZH_COMMAND_CODE ? LZH_COMMANDS : LZH_SOURCES;
}

/* The values from `base` on that `extra` further bits tell apart. */
typedef struct {
    uint16_t base, extra;
} lzh_class;

static const lzh_class lzh_run_classes[LZH_RUN_CLASSES] = {
    {0, 0}, {1, 0}, {2, 0}, {3, 0}, {4, 0}, {5, 1}, {7, 1}, {9, 2}, {13, 3}, {21, 5}, {53, 8}, {309, 17},
};

static const lzh_class lzh_length_classes[LZH_LENGTH_CLASSES] = {
    {2, 0},  {3, 0},  {4, 0},  {5, 0},  {6, 0},  {7, 0},  {8, 0},   {9, 0},   {10, 0},  {11, 0},   {12, 0},
    {13, 0}, {14, 0}, {15, 0}, {16, 0}, {17, 0}, {18, 1}, {20, 1},  {22, 1},  {24, 2},  {28, 2},   {32, 2},
    {36, 3}, {44, 3}, {52, 3}, {60, 4}, {76, 4}, {92, 5}, {124, 6}, {188, 7}, {316, 9}, {828, 17},
};

CFS_INLINE size_t lzh_source_code(size_t run)
{
    return LZH_SOURCE_CODE + (run > 0);
}

/* The latest distances, newest first. */
typedef struct {
    uint32_t distances[LZH_RECENT];
} lzh_recent;

#define LZH_FIRST_RECENT ((lzh_recent){{1, 2, 4}})

/* Move `distance` to the front from place `rank`; a new distance has any rank past the last. */
CFS_INLINE lzh_recent lzh_promote(lzh_recent recent, size_t rank, uint32_t distance)
{
    const uint32_t *old = recent.distances;
    return (lzh_recent){{distance, rank > 0 ? old[0] : old[1], rank > 1 ? old[1] : old[2]}};
}

/* What `prime` returns. */
typedef struct {
    lz_primer primer;
    bool trained;    /* whether the dictionary brought codes of its own */
    lzh_codes codes; /* those in force before the first section */
    huffman_table tables[LZH_CODES];
} lzh_primed;

/* A dictionary that starts with these bytes and a change to each flat code brings its own codes. */
#define LZH_CODES_MAGIC 0x687A6CCFu
#define LZH_MAGIC_BITS 32

CFS_INLINE void lzh_put_number(bit_writer *out, size_t number)
{
    unsigned width = floor_log2((uint32_t)number + 1);
    bits_put(out, width, LZH_WIDTH_BITS);
    bits_put(out, (uint32_t)low_bits(number + 1, width), width);
}

CFS_INLINE size_t lzh_get_number(bit_reader *in)
{
    unsigned width = bits_get(in, LZH_WIDTH_BITS);
    return ((size_t)1 << width) - 1 + bits_get(in, width);
}

#endif
