/* LZ77, and LZ77-PM, which names a match among the positions that follow the same byte.
 * Hoang, Long and Vitter, "Dictionary Selection using Partial Matching", section 3. */
#include "lists.h"
#include "matcher.h"

enum { BASELINE, PARTIAL_MATCHING };
enum { THRESHOLD };

#define BUFFER_SIZE (256u << 10) /* each buffer is coded alone */
#define LENGTH_BITS 4            /* a length less 1, or NO_MATCH */
#define NO_MATCH 0
#define MIN_MATCH 2
#define MAX_MATCH 16

/* Each order-1 context's dictionary: the positions that follow its byte, in order. */
typedef struct {
    const paper_job *job;
    list_pool pool;
    word_list followers[BYTE_VALUES];
    uint32_t *place; /* each position's index in its list */
    uint32_t next;   /* the first position that is in no list yet */
} context_index;

static context_index index_for(paper_job *job)
{
    uint32_t positions = job->variant == PARTIAL_MATCHING ? smaller(job->size, BUFFER_SIZE) : 0;
    return (context_index){.job = job,
                           .pool = list_pool_for(job, positions),
                           .place = paper_allocate(job, positions, sizeof(uint32_t))};
}

static void index_start(context_index *index)
{
    memset(index->followers, 0, sizeof index->followers);
    index->pool.used = 0;
    index->next = 1;
}

/* The dictionary for text[at], or NULL if it is too small to be worth an escape. */
static const word_list *dictionary_at(context_index *index, const uint8_t *text, uint32_t at)
{
    if (index->job->variant == BASELINE || at == 0)
        return NULL;
    for (; index->next < at; index->next++) {
        word_list *followers = &index->followers[text[index->next - 1]];
        index->place[index->next] = followers->length;
        list_append(&index->pool, followers, index->next);
    }
    const word_list *followers = &index->followers[text[at - 1]];
    return followers->length > (uint32_t)index->job->options[THRESHOLD] ? followers : NULL;
}

/* Write a match as one of `choices`, or that there is none. Returns the bytes covered. */
static uint32_t put_match(bit_writer *out, uint32_t length, uint32_t choice, uint32_t choices)
{
    if (length < MIN_MATCH) {
        bits_put(out, NO_MATCH, LENGTH_BITS);
        return 0;
    }
    bits_put(out, length - 1, LENGTH_BITS);
    bits_put(out, choice, ceil_log2(choices));
    return length;
}

/* Write the phrase at `at` and return its length. */
static uint32_t encode_phrase(bit_writer *out, matcher *m, context_index *index, uint32_t at)
{
    const word_list *dictionary = dictionary_at(index, m->text, at);
    if (dictionary) {
        match found = match_at(m, at - 1); /* the context, then the phrase */
        uint32_t length = found.length ? found.length - 1 : 0;
        if (put_match(out, length, index->place[found.from + 1], dictionary->length))
            return length;
    }
    match found = match_at(m, at);
    uint32_t length = smaller(found.length, MAX_MATCH);
    if (put_match(out, length, found.from, at + 1))
        return length;
    bits_put(out, m->text[at], 8);
    return 1;
}

/* Read the phrase at `at` and return its length, or 0 if it is malformed. */
static uint32_t decode_phrase(bit_reader *in, context_index *index, uint8_t *text, uint32_t size, uint32_t at)
{
    const word_list *dictionary = dictionary_at(index, text, at);
    uint32_t code, from;
    if (dictionary && (code = bits_get(in, LENGTH_BITS)) != NO_MATCH) {
        uint32_t choice = bits_get(in, ceil_log2(dictionary->length));
        if (choice >= dictionary->length)
            return 0;
        from = list_words(&index->pool, dictionary)[choice];
    } else if ((code = bits_get(in, LENGTH_BITS)) != NO_MATCH) {
        from = bits_get(in, ceil_log2(at + 1));
    } else {
        text[at] = (uint8_t)bits_get(in, 8);
        return 1;
    }
    return copy_phrase(text, size, at, from, code + 1) ? code + 1 : 0;
}

static ptrdiff_t encode(paper_job *job, const uint8_t *src, uint8_t *dst, size_t capacity)
{
    matcher m = matcher_for(job, BUFFER_SIZE - 1, 1 + MAX_MATCH);
    context_index index = index_for(job);
    if (job->out_of_memory)
        return CFS_NO_MEMORY;
    bit_writer out = bit_writer_at(dst, capacity);
    for (uint32_t start = 0; start < job->size && !bits_overflowed(&out); start += BUFFER_SIZE) {
        matcher_start(&m, src + start, smaller(job->size - start, BUFFER_SIZE));
        index_start(&index);
        for (uint32_t at = 0; at < m.size;)
            at += encode_phrase(&out, &m, &index, at);
    }
    return bits_finish(&out);
}

static int decode(paper_job *job, const uint8_t *src, size_t length, uint8_t *dst)
{
    context_index index = index_for(job);
    if (job->out_of_memory)
        return CFS_NO_MEMORY;
    bit_reader in = bit_reader_at(src, length);
    for (uint32_t start = 0; start < job->size; start += BUFFER_SIZE) {
        uint32_t size = smaller(job->size - start, BUFFER_SIZE);
        index_start(&index);
        for (uint32_t at = 0, covered; at < size; at += covered)
            if (!(covered = decode_phrase(&in, &index, dst + start, size, at)) || bits_overran(&in))
                return CFS_MALFORMED;
    }
    return expect_end(&in);
}

PAPER_KERNEL(cfs_paper_lz77, BASELINE, .name = "lz77", .id = 38,
             .summary = "LZ77 with matches of 2 to 16 bytes (Hoang, Long and Vitter's baseline)");
PAPER_KERNEL(cfs_paper_lz77_pm, PARTIAL_MATCHING, .name = "lz77-pm", .id = 39,
             .summary = "lz77 with a dictionary for each preceding byte (Hoang, Long and Vitter)",
             .options = {[THRESHOLD] = {"threshold", 300, 0, BUFFER_SIZE}});
