/* The encoder of `lzh` sections: parse, derive codes, parse again at their prices, write the best. */
#include <stdlib.h>

#include "lzh_codes.h"
#include "lzh_encode.h"
#include "lzh_parse.h"
#include "lzh_prices.h"
#include "lzh_split.h"

enum {
    REPARSES = 2, /* a third and a fourth together gain 0.4% */
    /* The price of a symbol without a codeword: in a code that is being described anyway, and in
     * one that would otherwise need no description. */
    ADDED_SYMBOL_BITS = 13,
    FORBIDDEN_SYMBOL_BITS = 40,
    SMALL_INPUT = 32 << 10, /* likely to keep a dictionary's codes, so first parsed at their prices */
};

/* A section ready to be written. */
typedef struct {
    lzh_parse parse;
    lzh_counts counts;
    lzh_codes codes;
    lzh_change changes[LZH_CODES];
    size_t bits; /* all but the numbers in its header */
} section;

typedef struct {
    const uint8_t *src;
    lzh_parser *parser;
    uint8_t *literals;
    lzh_codes codes; /* in force */
    lzh_prices prices;
    section sections[2];
    lzh_parse draft; /* of the whole chunk */
} encoder;

/* The bits for a change to `lengths` and for the symbols counted; SIZE_MAX if one has no codeword. */
static size_t bits_with(lzh_change change, size_t code, const uint8_t *old, const uint8_t *lengths,
                        const uint32_t *counts)
{
    bit_writer tally = bit_writer_at(NULL, 0);
    lzh_put_change(&tally, change, code, old, lengths);
    size_t bits = 8 * tally.length + tally.count;
    for (size_t symbol = 0; symbol < lzh_symbols(code); symbol++) {
        if (counts[symbol] && !lengths[symbol])
            return SIZE_MAX;
        bits += (size_t)counts[symbol] * lengths[symbol];
    }
    return bits;
}

/* Count the symbols of the section's parse and choose the cheapest way to code them. */
static void choose_codes(const encoder *self, section *plan)
{
    plan->counts = (lzh_counts){0};
    plan->bits = lzh_count(self->src, &plan->parse, &plan->counts);
    for (size_t code = 0; code < LZH_CODES; code++) {
        const uint8_t *old = self->codes.lengths[code];
        uint8_t fitted[HUFFMAN_MAX_SYMBOLS];
        huffman_lengths(plan->counts.of[code], lzh_symbols(code), fitted);
        size_t least = SIZE_MAX;
        for (lzh_change change = LZH_KEEP; change <= LZH_REVISED; change++) {
            size_t bits =
                bits_with(change, code, old, change == LZH_KEEP ? old : fitted, plan->counts.of[code]);
            if (bits < least) {
                least = bits;
                plan->changes[code] = change;
            }
        }
        memcpy(plan->codes.lengths[code], plan->changes[code] == LZH_KEEP ? old : fitted, lzh_symbols(code));
        plan->bits += least;
    }
}

/* Price the next parse by the last. Early rounds follow the counts, which lets the parse drift
 * towards better codes; the `final` one pays what the codes really cost. */
static void reprice(encoder *self, const section *plan, bool final)
{
    for (size_t code = 0; code < LZH_CODES; code++) {
        if (plan->changes[code] == LZH_KEEP)
            lzh_price_by_lengths(&plan->codes, code, FORBIDDEN_SYMBOL_BITS, &self->prices);
        else if (final)
            lzh_price_by_lengths(&plan->codes, code, ADDED_SYMBOL_BITS, &self->prices);
        else
            lzh_price_by_counts(&plan->counts, code, &self->prices);
    }
}

/* Improve on the parse in `sections[0]`, and return the best section found. A `slice` of a longer
 * parse gives statistics but cannot be written: it assumed other recent distances. */
static const section *refine(encoder *self, bool slice)
{
    section *best = &self->sections[0], *trial = &self->sections[1];
    choose_codes(self, best);
    for (int round = 0; round <= REPARSES; round++) {
        const lzh_parse *range = &best->parse;
        trial->parse =
            (lzh_parse){range->start, range->end, range->before, range->before, trial->parse.sequences, 0};
        /* Round 0 tries literals alone: in noise of a few symbols, chance matches price each other low. */
        if (round > 0) {
            reprice(self, best, round == REPARSES);
            lzh_find_parse(self->parser, &self->prices, &trial->parse);
        }
        choose_codes(self, trial);
        if (trial->bits < best->bits || (slice && round > 0)) {
            section *loser = best;
            best = trial;
            trial = loser;
            slice = false;
        }
    }
    return best;
}

typedef struct {
    const lzh_codes *codes;
    uint16_t words[LZH_CODES][HUFFMAN_MAX_SYMBOLS];
} codebook;

CFS_INLINE void put_symbol(bit_writer *out, const codebook *book, size_t code, size_t symbol)
{
    bits_put(out, book->words[code][symbol], book->codes->lengths[code][symbol]);
}

/* Copy the literals of `parse` to `to`, and return their number. */
static size_t gather_literals(const uint8_t *src, const lzh_parse *parse, uint8_t *to)
{
    size_t at = parse->start, count = 0;
    for (const lzh_sequence *next = parse->sequences; next < parse->sequences + parse->count; next++) {
        memcpy(to + count, src + at, next->run);
        count += next->run;
        at += next->run + next->length;
    }
    memcpy(to + count, src + at, parse->end - at);
    return count + parse->end - at;
}

static void put_literals(bit_writer *out, const codebook *book, const uint8_t *literals, size_t count)
{
    size_t share = count / LZH_STREAMS;
    for (size_t stream = 0; count >= LZH_MIN_INTERLEAVED && stream < LZH_STREAMS - 1; stream++) {
        size_t bits = 0;
        for (size_t i = 0; i < share; i++)
            bits += book->codes->lengths[LZH_LITERAL_CODE][literals[stream * share + i]];
        lzh_put_number(out, bits);
    }
    for (size_t i = 0; i < count; i++)
        put_symbol(out, book, LZH_LITERAL_CODE, literals[i]);
}

static void put_commands(bit_writer *out, const codebook *book, const lzh_parse *parse)
{
    for (const lzh_sequence *next = parse->sequences; next < parse->sequences + parse->count; next++) {
        lzh_class run = lzh_run_classes[next->command / LZH_LENGTH_CLASSES];
        lzh_class length = lzh_length_classes[next->command % LZH_LENGTH_CLASSES];
        put_symbol(out, book, LZH_COMMAND_CODE, next->command);
        bits_put(out, next->run - run.base, run.extra);
        bits_put(out, next->length - length.base, length.extra);
    }
}

static void put_sequences(bit_writer *out, const codebook *book, const lzh_parse *parse)
{
    bit_writer tally = bit_writer_at(NULL, 0);
    put_commands(&tally, book, parse);
    lzh_put_number(out, 8 * tally.length + tally.count);
    put_commands(out, book, parse);
    for (const lzh_sequence *next = parse->sequences; next < parse->sequences + parse->count; next++) {
        put_symbol(out, book, lzh_source_code(next->run), next->source);
        bits_put(out, next->source_extra, next->source_bits);
    }
}

static void put_section(encoder *self, bit_writer *out, const section *plan)
{
    codebook book = {.codes = &plan->codes};
    size_t literals = gather_literals(self->src, &plan->parse, self->literals);
    lzh_put_number(out, literals);
    lzh_put_number(out, plan->parse.count);
    for (size_t code = 0; code < LZH_CODES; code++) {
        lzh_put_change(out, plan->changes[code], code, self->codes.lengths[code], plan->codes.lengths[code]);
        huffman_codewords(plan->codes.lengths[code], lzh_symbols(code), book.words[code]);
    }
    put_literals(out, &book, self->literals, literals);
    if (plan->parse.count)
        put_sequences(out, &book, &plan->parse);
    self->codes = plan->codes;
}

/* Write the chunk that `draft` has parsed, and leave the recent distances in its `after`. */
static int put_chunk(encoder *self, bit_writer *out)
{
    size_t ends[LZH_MAX_SPLIT], sections = lzh_split(self->src, &self->draft, ends);
    const lzh_sequence *next = self->draft.sequences, *last = next + self->draft.count;
    lzh_recent recent = self->draft.before;
    for (size_t i = 0, at = self->draft.start; i < sections; at = ends[i++]) {
        lzh_parse *parse = &self->sections[0].parse;
        *parse = (lzh_parse){.start = at, .end = ends[i], .before = recent, .sequences = parse->sequences};
        for (; next < last && at < ends[i]; next++) {
            parse->sequences[parse->count++] = *next;
            at += next->run + next->length;
        }
        parse->after = self->draft.after;
        const section *best = refine(self, sections > 1);
        put_section(self, out, best);
        recent = best->parse.after;
    }
    self->draft.after = recent;
    return sections ? 0 : CFS_NO_MEMORY;
}

static int put_chunks(encoder *self, bit_writer *out, const lzh_primed *primed)
{
    lzh_parse *draft = &self->draft;
    int status = 0;
    draft->after = LZH_FIRST_RECENT;
    while (!status && !bits_overflowed(out)) {
        draft->start = draft->end;
        draft->end = lzh_parser_advance(self->parser);
        if (!draft->end)
            break;
        draft->before = draft->after;
        lzh_guess_prices(self->src + draft->start, draft->end - draft->start, &self->prices);
        if (primed && primed->trained && draft->end <= SMALL_INPUT)
            for (size_t code = LZH_COMMAND_CODE; code < LZH_CODES; code++)
                lzh_price_by_lengths(&primed->codes, code, FORBIDDEN_SYMBOL_BITS, &self->prices);
        lzh_find_parse(self->parser, &self->prices, draft);
        status = put_chunk(self, out);
    }
    return status;
}

int lzh_put_sections(bit_writer *out, const uint8_t *src, size_t size, lzh_primed *primed)
{
    size_t chunk = min_size(size, LZ_CHUNK), most = chunk / LZH_MIN_MATCH;
    encoder *self = malloc(sizeof *self + 3 * most * sizeof(lzh_sequence) + chunk);
    if (!self)
        return CFS_NO_MEMORY;
    lzh_sequence *sequences = (lzh_sequence *)(self + 1);
    *self = (encoder){
        .src = src,
        .parser = lzh_parser_open(src, size, primed),
        .literals = (uint8_t *)(sequences + 3 * most),
        .sections = {{.parse.sequences = sequences}, {.parse.sequences = sequences + most}},
        .draft.sequences = sequences + 2 * most,
    };
    if (primed)
        self->codes = primed->codes;
    else
        lzh_flat_codes(&self->codes);
    int status = self->parser ? put_chunks(self, out, primed) : CFS_NO_MEMORY;
    lzh_parser_close(self->parser);
    free(self);
    return status;
}
