#include "counts.h"

#define HASH_SPREAD UINT64_C(0x9E3779B97F4A7C15) /* 2^64 over the golden ratio */

/* The symbols in order of first appearance, and their weights as Fenwick's tree: counting from 1, word n is
 * the sum of the last lowest_bit(n) weights up to the nth. So a context with many symbols is no slower than
 * its log. */
struct count_context {
    word_list symbols, sums;
};

struct count_entry {
    uint32_t context, symbol, place, next;
};

ptrdiff_t encode_by_model(block_model *model, paper_job *job, const uint8_t *src, uint8_t *dst,
                          size_t capacity)
{
    symbol_coder coder = {.block = src};
    rc_encoder_init(&coder.encoder, dst, capacity);
    int status = model(job, &coder);
    return status ? status : rc_encoder_finish(&coder.encoder);
}

int decode_by_model(block_model *model, paper_job *job, const uint8_t *src, size_t length, uint8_t *dst)
{
    symbol_coder coder = {.block = dst, .output = dst};
    rc_decoder_init(&coder.decoder, src, length);
    int status = model(job, &coder);
    return status ? status : rc_decoder_finish(&coder.decoder);
}

count_model count_model_for(paper_job *job, escape_method method, uint32_t contexts, uint32_t most)
{
    unsigned bits = ceil_log2(most + 1);
    return (count_model){.contexts = paper_allocate(job, contexts, sizeof(struct count_context)),
                         .entries = paper_allocate(job, most + 1, sizeof(struct count_entry)),
                         .buckets = paper_allocate(job, (size_t)1 << bits, sizeof(uint32_t)),
                         .bucket_bits = bits,
                         .most = most,
                         .pool = list_pool_for(job, 2 * most),
                         .method = method};
}

static uint32_t *bucket_of(const count_model *model, uint32_t context, uint32_t symbol)
{
    uint64_t key = (context * HASH_SPREAD >> 32 << 32 | symbol) * HASH_SPREAD;
    return &model->buckets[key >> (64 - model->bucket_bits)];
}

/* A symbol's place in its context, from 1, or 0 if it has none. */
static uint32_t place_of(const count_model *model, uint32_t context, uint32_t symbol)
{
    const struct count_entry *entry = &model->entries[*bucket_of(model, context, symbol)];
    while (entry->place && (entry->context != context || entry->symbol != symbol))
        entry = &model->entries[entry->next];
    return entry->place;
}

static uint32_t lowest_bit(uint32_t n)
{
    return n & -n;
}

static uint32_t weight_of_first(const uint32_t *sums, uint32_t places)
{
    uint32_t sum = 0;
    for (; places; places -= lowest_bit(places))
        sum += sums[places - 1];
    return sum;
}

/* The place whose share of the weights holds `target`, or one past the last. */
static uint32_t place_holding(const uint32_t *sums, uint32_t length, uint32_t target)
{
    uint32_t passed = 0;
    for (uint32_t step = 1u << floor_log2(length); step; step /= 2)
        if (passed + step <= length && sums[passed + step - 1] <= target) {
            passed += step;
            target -= sums[passed - 1];
        }
    return passed + 1;
}

static void code_share(symbol_coder *coder, uint32_t start, uint32_t count, uint32_t total)
{
    if (coder->output)
        rc_decode_consume(&coder->decoder, start, count);
    else
        rc_encode(&coder->encoder, start, count, total);
}

uint32_t code_evenly(symbol_coder *coder, uint32_t symbol, uint32_t count)
{
    if (coder->output)
        symbol = rc_decode_target(&coder->decoder, count);
    code_share(coder, symbol, 1, count);
    return symbol;
}

uint32_t code_counted(symbol_coder *coder, const count_model *model, uint32_t context, uint32_t symbol)
{
    const struct count_context *own = &model->contexts[context];
    const uint32_t *sums = list_words(&model->pool, &own->sums);
    uint32_t length = own->sums.length, predicted = weight_of_first(sums, length);
    uint32_t escape = model->method == METHOD_A ? 1 : length, total = predicted + escape;
    if (!predicted)
        return NO_SYMBOL;
    uint32_t place = coder->output ? place_holding(sums, length, rc_decode_target(&coder->decoder, total))
                                   : place_of(model, context, symbol);
    if (place && place <= length) {
        uint32_t start = weight_of_first(sums, place - 1), weight = weight_of_first(sums, place) - start;
        if (weight) {
            code_share(coder, start, weight, total);
            return list_words(&model->pool, &own->symbols)[place - 1];
        }
    }
    code_share(coder, predicted, escape, total);
    return NO_SYMBOL;
}

void count_symbol(count_model *model, uint32_t context, uint32_t symbol)
{
    struct count_context *own = &model->contexts[context];
    uint32_t place = place_of(model, context, symbol), *sums = list_words(&model->pool, &own->sums);
    if (place) {
        for (; place <= own->sums.length; place += lowest_bit(place))
            sums[place - 1]++;
    } else if (model->used < model->most) {
        uint32_t *bucket = bucket_of(model, context, symbol);
        place = own->sums.length + 1;
        uint32_t others = weight_of_first(sums, place - 1) - weight_of_first(sums, place - lowest_bit(place));
        list_append(&model->pool, &own->sums, others + (model->method == METHOD_A));
        list_append(&model->pool, &own->symbols, symbol);
        model->entries[++model->used] = (struct count_entry){context, symbol, place, *bucket};
        *bucket = model->used;
    }
}

uint32_t code_and_count(symbol_coder *coder, count_model *model, uint32_t context, uint32_t symbol,
                        uint32_t count)
{
    uint32_t coded = code_counted(coder, model, context, symbol);
    if (coded == NO_SYMBOL)
        coded = code_evenly(coder, symbol, count);
    count_symbol(model, context, coded);
    return coded;
}

uint8_t code_byte_blended(symbol_coder *coder, count_model *model, uint32_t context, uint32_t fallback,
                          uint8_t byte)
{
    uint32_t coded = code_counted(coder, model, context, byte);
    if (coded == NO_SYMBOL)
        coded = code_and_count(coder, model, fallback, byte, BYTE_VALUES);
    count_symbol(model, context, coded);
    return (uint8_t)coded;
}
