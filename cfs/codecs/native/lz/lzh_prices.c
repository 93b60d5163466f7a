#include "lzh_prices.h"

size_t lzh_count(const uint8_t *src, const lzh_parse *parse, lzh_counts *counts)
{
    size_t at = parse->start, extra_bits = 0;
    for (const lzh_sequence *next = parse->sequences; next < parse->sequences + parse->count; next++) {
        for (size_t i = 0; i < next->run; i++)
            counts->of[LZH_LITERAL_CODE][src[at + i]]++;
        at += next->run + next->length;
        counts->of[LZH_COMMAND_CODE][next->command]++;
        counts->of[lzh_source_code(next->run)][next->source]++;
        extra_bits += lzh_run_classes[next->command / LZH_LENGTH_CLASSES].extra +
                      lzh_length_classes[next->command % LZH_LENGTH_CLASSES].extra + next->source_bits;
    }
    for (; at < parse->end; at++)
        counts->of[LZH_LITERAL_CODE][src[at]]++;
    return extra_bits;
}

/* The guess favours short runs, short matches and recent distances. It makes the last too cheap on
 * purpose: later parses drop a symbol that does not pay, but seldom take up one that is unused. */
void lzh_guess_prices(const uint8_t *src, size_t size, lzh_prices *prices)
{
    lzh_counts counts = {0};
    for (size_t at = 0; at < size; at++)
        counts.of[LZH_LITERAL_CODE][src[at]]++;
    lzh_price_by_counts(&counts, LZH_LITERAL_CODE, prices);
    for (size_t command = 0; command < LZH_COMMANDS; command++) {
        size_t run = command / LZH_LENGTH_CLASSES, length = command % LZH_LENGTH_CLASSES;
        prices->of[LZH_COMMAND_CODE][command] =
            (uint16_t)((3 + min_size(run, 4)) * LZH_BIT + length * LZH_BIT / 6);
    }
    for (size_t code = LZH_SOURCE_CODE; code < LZH_CODES; code++)
        for (size_t source = 0; source < LZH_SOURCES; source++)
            prices->of[code][source] = (uint16_t)((source < LZH_RECENT ? 1 + source : 5) * LZH_BIT);
}

void lzh_price_by_counts(const lzh_counts *counts, size_t code, lzh_prices *prices)
{
    const uint32_t *seen = counts->of[code];
    uint32_t total = 16; /* so that an unused code is not free */
    for (size_t symbol = 0; symbol < lzh_symbols(code); symbol++)
        total += seen[symbol];
    uint32_t rarest = lzh_fine_log2(total) / 16;
    for (size_t symbol = 0; symbol < lzh_symbols(code); symbol++) {
        uint32_t price = seen[symbol] ? rarest - lzh_fine_log2(seen[symbol]) / 16 : rarest + LZH_BIT;
        prices->of[code][symbol] = (uint16_t)(price < LZH_BIT ? LZH_BIT : price);
    }
}

void lzh_price_by_lengths(const lzh_codes *codes, size_t code, unsigned absent_bits, lzh_prices *prices)
{
    const uint8_t *lengths = codes->lengths[code];
    for (size_t symbol = 0; symbol < lzh_symbols(code); symbol++)
        prices->of[code][symbol] = (uint16_t)((lengths[symbol] ? lengths[symbol] : absent_bits) * LZH_BIT);
}
