/* Choosing where an `lzh` chunk changes its codes. */
#include <stdlib.h>

#include "lzh_prices.h"
#include "lzh_split.h"

enum {
    MIN_PIECE = 2 * LZH_MIN_SECTION,
    SYMBOL_BITS = 4,    /* about what a description spends on each symbol in use */
    SECTION_BITS = 160, /* and a section on its header and its gaps */
};

/* A place where a section may end, and the symbols before it. */
typedef struct {
    size_t position;
    lzh_counts counts;
} mark;

/* An estimate of a section between two marks, in the units of `lzh_fine_log2`. */
static uint64_t section_price(const mark *from, const mark *to)
{
    uint64_t price = SECTION_BITS * 256;
    for (size_t code = 0; code < LZH_CODES; code++) {
        uint32_t total = 0;
        for (size_t symbol = 0; symbol < lzh_symbols(code); symbol++) {
            uint32_t count = to->counts.of[code][symbol] - from->counts.of[code][symbol];
            total += count;
            if (count)
                price += SYMBOL_BITS * 256 - (uint64_t)count * lzh_fine_log2(count);
        }
        if (total)
            price += (uint64_t)total * lzh_fine_log2(total);
    }
    return price;
}

/* Halve the range at its best mark for as long as that pays, appending to `ends`. */
static size_t *split_between(const mark *from, const mark *to, size_t *ends)
{
    const mark *cut = NULL;
    uint64_t least = to - from > 1 ? section_price(from, to) : 0;
    for (const mark *middle = from + 1; middle < to; middle++) {
        uint64_t price = section_price(from, middle) + section_price(middle, to);
        if (price < least) {
            least = price;
            cut = middle;
        }
    }
    if (cut)
        return split_between(cut, to, split_between(from, cut, ends));
    *ends = to->position;
    return ends + 1;
}

size_t lzh_split(const uint8_t *src, const lzh_parse *parse, size_t *ends)
{
    size_t size = parse->end - parse->start, spacing = size / LZH_MAX_SPLIT + 1;
    if (spacing < MIN_PIECE)
        spacing = MIN_PIECE;
    mark *marks = malloc((size / spacing + 2) * sizeof *marks), *last = marks;
    if (!marks)
        return 0;
    *last = (mark){.position = parse->start};
    const lzh_sequence *sequences_end = parse->sequences + parse->count;
    for (lzh_parse piece = {.end = parse->start, .sequences = parse->sequences}; piece.end < parse->end;
         last++) {
        piece.start = piece.end;
        piece.sequences += piece.count;
        for (piece.count = 0; piece.sequences + piece.count < sequences_end; piece.count++) {
            if (piece.end - piece.start >= spacing && parse->end - piece.end >= MIN_PIECE)
                break;
            piece.end += piece.sequences[piece.count].run + piece.sequences[piece.count].length;
        }
        if (piece.sequences + piece.count == sequences_end)
            piece.end = parse->end;
        last[1] = (mark){piece.end, last->counts};
        lzh_count(src, &piece, &last[1].counts);
    }
    size_t count = (size_t)(split_between(marks, last, ends) - ends);
    free(marks);
    return count;
}
