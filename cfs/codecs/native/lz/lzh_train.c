/* Fitting the codes that a dictionary gives `lzh`, by parsing samples as the encoder would. */
#include <stdlib.h>

#include "lzh.h"
#include "lzh_codes.h"
#include "lzh_parse.h"
#include "lzh_prices.h"
#include "lzh_train.h"

enum {
    /* Large blocks describe their own codes, so these are fitted to the starts of samples. */
    SAMPLE_LIMIT = 16 << 10,
    BUDGET = 1 << 20, /* bytes parsed in a round */
    ROUNDS = 2,
};

typedef struct {
    lzh_counts counts;
    lzh_prices prices;
    lzh_sequence sequences[SAMPLE_LIMIT / LZH_MIN_MATCH];
} fitting;

static size_t sample_size(cfs_samples samples, size_t number)
{
    return min_size(samples.ends[number] - cfs_sample_start(samples, number), SAMPLE_LIMIT);
}

/* Count the symbols of evenly spread samples. Returns false when out of memory. */
static bool count_samples(fitting *self, cfs_samples samples, lzh_primed *primed)
{
    size_t total = 0;
    for (size_t number = 0; number < samples.count; number++)
        total += sample_size(samples, number);
    self->counts = (lzh_counts){0};
    for (size_t number = 0; number < samples.count && !*samples.stop; number += total / BUDGET + 1) {
        const uint8_t *src = samples.bytes + cfs_sample_start(samples, number);
        size_t size = sample_size(samples, number);
        if (!size)
            continue;
        lzh_parser *parser = lzh_parser_open(src, size, primed);
        if (!parser)
            return false;
        lzh_parse parse = {.before = LZH_FIRST_RECENT, .sequences = self->sequences};
        parse.end = lzh_parser_advance(parser);
        lzh_find_parse(parser, &self->prices, &parse);
        lzh_count(src, &parse, &self->counts);
        lzh_parser_close(parser);
    }
    return true;
}

static ptrdiff_t put_codes(const lzh_counts *counts, uint8_t *dst, size_t capacity)
{
    bit_writer out = bit_writer_at(dst, capacity);
    bits_put(&out, LZH_CODES_MAGIC, LZH_MAGIC_BITS);
    for (size_t code = 0; code < LZH_CODES; code++) {
        uint8_t lengths[HUFFMAN_MAX_SYMBOLS];
        huffman_lengths(counts->of[code], lzh_symbols(code), lengths);
        lzh_put_change(&out, LZH_FRESH, code, NULL, lengths);
    }
    return bits_finish(&out);
}

ptrdiff_t lzh_train_codes(cfs_samples samples, const uint8_t *content, size_t size, uint8_t *dst,
                          size_t capacity)
{
    fitting *self = malloc(sizeof *self);
    lzh_primed *primed = cfs_lzh.prime(content, size);
    bool going = self && primed;
    if (going)
        lzh_guess_prices(content, size, &self->prices);
    for (int round = 0; going && round < ROUNDS; round++) {
        going = count_samples(self, samples, primed);
        for (size_t code = 0; code < LZH_CODES; code++)
            lzh_price_by_counts(&self->counts, code, &self->prices);
    }
    ptrdiff_t length = going ? put_codes(&self->counts, dst, capacity) : CFS_NO_MEMORY;
    if (primed)
        cfs_lzh.release(primed);
    free(self);
    return length;
}
