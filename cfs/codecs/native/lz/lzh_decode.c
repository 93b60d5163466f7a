/* The decoder of `lzh` sections: first all the literals, then the sequences that place them. */
#include <stdlib.h>

#include "lzh_codes.h"
#include "lzh_decode.h"

typedef struct {
    uint8_t *start, *to, *end;
    uint8_t *literals; /* room for a section's, and COPY_SLACK more */
    lz_dictionary dictionary;
    lzh_recent recent;
    lzh_codes codes;
    const huffman_table *tables[LZH_CODES]; /* the dictionary's or `built`; NULL until needed */
    huffman_table built[LZH_CODES];
} decoder;

static bool get_codes(decoder *self, bit_reader *in)
{
    for (size_t code = 0; code < LZH_CODES; code++) {
        int change = lzh_get_change(in, code, &self->codes);
        if (change == CFS_MALFORMED)
            return false;
        if (change == LZH_KEEP && self->tables[code])
            continue;
        huffman_build(&self->built[code], self->codes.lengths[code], lzh_symbols(code));
        self->tables[code] = &self->built[code];
    }
    return true;
}

enum { PER_WINDOW = BITS_IN_WINDOW / HUFFMAN_MAX_BITS };

CFS_INLINE void get_window_of_literals(const huffman_table *table, bit_reader *in, uint8_t *to)
{
    uint64_t window = bits_window(in);
    for (size_t i = 0; i < PER_WINDOW; i++) {
        unsigned bits;
        to[i] = (uint8_t)huffman_peek(table, window, &bits);
        window >>= bits;
        bits_skip(in, bits);
    }
}

CFS_INLINE void get_stream(const huffman_table *table, bit_reader *in, uint8_t *to, const uint8_t *end)
{
    for (; end - to >= PER_WINDOW; to += PER_WINDOW)
        get_window_of_literals(table, in, to);
    while (to < end)
        *to++ = (uint8_t)huffman_get(table, in);
}

CFS_INLINE bool get_literals(const huffman_table *table, bit_reader *in, uint8_t *to, size_t count)
{
    if (count < LZH_MIN_INTERLEAVED) {
        get_stream(table, in, to, to + count);
        return true;
    }
    size_t starts[LZH_STREAMS] = {0}, share = count / LZH_STREAMS, done = 0;
    for (size_t i = 1; i < LZH_STREAMS; i++)
        starts[i] = starts[i - 1] + lzh_get_number(in);
    bit_reader streams[LZH_STREAMS];
    for (size_t i = 0; i < LZH_STREAMS; i++) {
        starts[i] += in->position;
        streams[i] = (bit_reader){in->data, in->length, starts[i]};
    }
    for (; done + PER_WINDOW <= share; done += PER_WINDOW)
#pragma GCC unroll 4
        for (size_t i = 0; i < LZH_STREAMS; i++)
            get_window_of_literals(table, &streams[i], to + i * share + done);
    for (size_t i = 0; i < LZH_STREAMS; i++) {
        bool last = i == LZH_STREAMS - 1;
        *in = streams[i];
        get_stream(table, in, to + i * share + done, to + (last ? count : (i + 1) * share));
        if (!last && in->position != starts[i + 1])
            return false;
    }
    return true;
}

/* Sequences are decoded in batches and then carried out. Each loop then fits in the registers, and
 * only the second has branches that cannot be predicted. */
enum { BATCH = 64 };

typedef struct {
    uint32_t run, length, distance;
} sequence;

/* What a source's symbol stands for: `extra` bits are added to `base`. */
static struct {
    uint32_t base : 24, extra : 8;
} source_classes[LZH_SOURCES];

__attribute__((constructor)) static void tabulate_sources(void)
{
    for (unsigned source = LZH_FIRST_IN_BLOCK; source < LZH_SOURCES; source++) {
        unsigned class =
            source - (source < LZH_FIRST_IN_DICTIONARY ? LZH_FIRST_IN_BLOCK : LZH_FIRST_IN_DICTIONARY);
        source_classes[source].base = ((4 + class % 4) << class / 4) - 3;
        source_classes[source].extra = class / 4;
    }
}

CFS_INLINE void get_command(const huffman_table *table, bit_reader *in, sequence *next)
{
    uint64_t window = bits_window(in);
    unsigned bits, command = huffman_peek(table, window, &bits);
    lzh_class run = lzh_run_classes[command / LZH_LENGTH_CLASSES];
    lzh_class length = lzh_length_classes[command % LZH_LENGTH_CLASSES];
    window >>= bits;
    next->run = run.base + (uint32_t)low_bits(window, run.extra);
    next->length = length.base + (uint32_t)low_bits(window >> run.extra, length.extra);
    bits_skip(in, bits + run.extra + length.extra);
}

/* Read the distance of a match at `position`. Which kind it is cannot be predicted, so every kind is
 * worked out and one is picked without a branch. */
CFS_INLINE uint32_t get_distance(const huffman_table *table, bit_reader *in, lzh_recent *recent,
                                 uint32_t position)
{
    uint64_t window = bits_window(in);
    unsigned bits, source = huffman_peek(table, window, &bits), extra = source_classes[source].extra;
    uint32_t spelled = source_classes[source].base + (uint32_t)low_bits(window >> bits, extra) +
                       (position & -(uint32_t)(source >= LZH_FIRST_IN_DICTIONARY));
    bits_skip(in, bits + extra);

    const uint32_t *old = recent->distances;
    uint32_t swap_first = (old[0] ^ old[1]) & -(uint32_t)(source > 0);
    uint32_t swap_second = (old[1] ^ old[2]) & -(uint32_t)(source > 1);
    uint32_t distance = spelled | ((old[0] ^ swap_first ^ swap_second) & -(uint32_t)(source < LZH_RECENT));
    *recent = (lzh_recent){{distance, old[1] ^ swap_first, old[2] ^ swap_second}};
    return distance;
}

/* Carry out `count` sequences, taking from `*literals`. The caller has checked their total sizes. */
CFS_INLINE bool copy_batch(decoder *self, const sequence *batch, size_t count, const uint8_t **literals,
                           lz_dictionary dictionary)
{
    uint8_t *start = self->start, *to = self->to, *end = self->end;
    const uint8_t *from = *literals;
    for (const sequence *next = batch; next < batch + count; next++) {
        size_t run = next->run, length = next->length;
        if (CFS_LIKELY(run + length + COPY_SLACK <= (size_t)(end - to))) {
            memcpy(to, from, COPY_STEP);
            if (CFS_UNLIKELY(run > COPY_STEP))
                copy_wide(to + COPY_STEP, from + COPY_STEP, run - COPY_STEP);
            if (!copy_match_wide(start, to + run, next->distance, length, dictionary))
                return false;
        } else {
            memcpy(to, from, run);
            if (!copy_match(start, to + run, end, next->distance, length, dictionary))
                return false;
        }
        from += run;
        to += run + length;
    }
    self->to = to;
    *literals = from;
    return true;
}

/* Decode `count` sequences and place all `literal_count` literals. */
CFS_INLINE bool get_sequences(decoder *self, bit_reader *in, size_t count, size_t literal_count, bool primed)
{
    size_t command_bits = count ? lzh_get_number(in) : 0, commands_end = in->position + command_bits;
    bit_reader commands = *in, sources = {in->data, in->length, commands_end};
    const uint8_t *literals = self->literals, *literals_end = literals + literal_count;
    for (size_t size; (size = min_size(count, BATCH)); count -= size) {
        sequence batch[BATCH];
        lzh_recent recent = self->recent;
        uint32_t position = (uint32_t)(self->to - self->start), runs = 0;
        for (sequence *next = batch; next < batch + size; next++) {
            get_command(self->tables[LZH_COMMAND_CODE], &commands, next);
            runs += next->run;
            position += next->run;
            next->distance = get_distance(self->tables[lzh_source_code(next->run)], &sources, &recent,
                                          primed ? position : 0);
            position += next->length;
        }
        self->recent = recent;
        if (runs > (size_t)(literals_end - literals) || position > (size_t)(self->end - self->start) ||
            !copy_batch(self, batch, size, &literals, primed ? self->dictionary : (lz_dictionary){0}))
            return false;
    }
    size_t rest = (size_t)(literals_end - literals);
    if (commands.position != commands_end || rest > (size_t)(self->end - self->to))
        return false;
    copy_exact(self->to, literals, rest);
    self->to += rest;
    *in = sources;
    return true;
}

CFS_INLINE bool get_sections(decoder *self, bit_reader *in)
{
    while (self->to < self->end) {
        const uint8_t *section = self->to;
        size_t literals = lzh_get_number(in), sequences = lzh_get_number(in);
        if (literals > min_size((size_t)(self->end - section), LZH_MAX_LITERALS) || !get_codes(self, in))
            return false;
        bit_reader local = *in; /* stores of literals could otherwise alias it */
        if (!get_literals(self->tables[LZH_LITERAL_CODE], &local, self->literals, literals))
            return false;
        bool valid = self->dictionary.size ? get_sequences(self, &local, sequences, literals, true)
                                           : get_sequences(self, &local, sequences, literals, false);
        *in = local;
        if (!valid || bits_overran(in) || (self->to < self->end && self->to - section < LZH_MIN_SECTION))
            return false;
    }
    return true;
}

#ifdef __x86_64__
__attribute__((target("bmi,bmi2"))) static bool get_sections_bmi2(decoder *self, bit_reader *in)
{
    return get_sections(self, in);
}
#endif

static bool get_sections_fastest(decoder *self, bit_reader *in)
{
#ifdef __x86_64__
    if (__builtin_cpu_supports("bmi2"))
        return get_sections_bmi2(self, in);
#endif
    return get_sections(self, in);
}

int lzh_get_sections(bit_reader *in, uint8_t *dst, size_t size, const lzh_primed *primed)
{
    decoder *self = malloc(sizeof *self + min_size(size, LZH_MAX_LITERALS) + COPY_SLACK);
    if (!self)
        return CFS_NO_MEMORY;
    self->start = self->to = dst;
    self->end = dst + size;
    self->literals = (uint8_t *)(self + 1);
    self->dictionary = primed ? primed->primer.dictionary : (lz_dictionary){0};
    self->recent = LZH_FIRST_RECENT;
    if (primed)
        self->codes = primed->codes;
    else
        lzh_flat_codes(&self->codes);
    for (size_t code = 0; code < LZH_CODES; code++)
        self->tables[code] = primed ? &primed->tables[code] : NULL;
    bool valid = get_sections_fastest(self, in);
    free(self);
    return valid ? 0 : CFS_MALFORMED;
}
