/* LZW, and LZW-PM, which keeps a dictionary for each context and escapes from long to short ones.
 * Hoang, Long and Vitter, "Dictionary Selection using Partial Matching", section 4.
 * The baseline is LZW-PM of order 0. */
#include "edges.h"
#include "lists.h"

enum { ORDER };

#define MAX_ORDER 2
#define MAX_PHRASES (1u << 21) /* then the dictionaries start afresh, which holds them under 64 MiB */
#define ESCAPE 0               /* the number of the empty phrase, which every dictionary has */

/* Contexts are numbered shortest first: the empty one, 256 of one byte, 65,536 of two. */
static const uint32_t first_context[MAX_ORDER + 2] = {0, 1, 257, 65793};

static uint32_t context_at(const uint8_t *text, uint32_t at, int order)
{
    uint32_t bytes = 0;
    for (const uint8_t *byte = text + at - order; byte < text + at; byte++)
        bytes = bytes << 8 | *byte;
    return first_context[order] + bytes;
}

static int top_order(const paper_job *job, uint32_t at)
{
    return (int)smaller((uint32_t)job->options[ORDER], at);
}

static uint32_t context_count(const paper_job *job)
{
    return first_context[job->options[ORDER] + 1];
}

/* A step covers at least one byte, and adds at most one phrase for each order. */
static uint32_t most_phrases(const paper_job *job)
{
    return smaller(job->size * (uint32_t)(job->options[ORDER] + 1), MAX_PHRASES + MAX_ORDER);
}

/* The encoder's dictionaries are tries. Their roots are the contexts, and other vertices follow. */
typedef struct {
    edge_table edges;
    uint32_t vertices;
    uint32_t *number; /* by vertex; the roots keep ESCAPE */
    uint32_t *added;  /* by context: how many phrases follow the empty one */
} tries;

/* Write the longest phrase of `context` that starts text[0, size), and add it with one more byte.
 * Returns its length: 0 for an escape. */
static uint32_t encode_in(tries *t, bit_writer *out, uint32_t context, const uint8_t *text, uint32_t size)
{
    uint32_t vertex = context, length = 0, child;
    for (; length < size && (child = edge_follow(&t->edges, vertex, text[length])) != NO_VERTEX; length++)
        vertex = child;
    put_phased(out, t->number[vertex], t->added[context] + 1);
    if (length < size) {
        t->number[t->vertices] = ++t->added[context];
        edge_add(&t->edges, vertex, text[length], t->vertices++);
    }
    return length;
}

static ptrdiff_t encode(paper_job *job, const uint8_t *src, uint8_t *dst, size_t capacity)
{
    uint32_t contexts = context_count(job), most = contexts + most_phrases(job);
    tries t = {.edges = edge_table_for(job, most),
               .vertices = contexts,
               .number = paper_allocate(job, most, sizeof(uint32_t)),
               .added = paper_allocate(job, contexts, sizeof(uint32_t))};
    if (job->out_of_memory)
        return CFS_NO_MEMORY;
    bit_writer out = bit_writer_at(dst, capacity);
    for (uint32_t at = 0; at < job->size && !bits_overflowed(&out);) {
        if (t.vertices - contexts >= MAX_PHRASES) {
            edges_clear(&t.edges);
            memset(t.added, 0, contexts * sizeof *t.added);
            t.vertices = contexts;
        }
        uint32_t covered = 0;
        for (int order = top_order(job, at); order >= 0 && !covered; order--)
            covered = encode_in(&t, &out, context_at(src, at, order), src + at, job->size - at);
        if (!covered)
            bits_put(&out, src[at++], 8);
        at += covered;
    }
    return bits_finish(&out);
}

/* The decoder knows a phrase by where it stands in the output. It can thus add one whose last byte
 * is still to come, and even copy it at once. */
typedef struct {
    uint32_t start, length;
} phrase;

typedef struct {
    phrase *phrases;
    uint32_t count;
    word_list *dictionaries; /* by context: indexes into `phrases`, the empty one left out */
    list_pool pool;
} phrase_book;

/* Read a phrase of `context`, to be copied to `at`, and add it with one more byte. */
static phrase decode_in(phrase_book *book, bit_reader *in, uint32_t context, uint32_t at)
{
    word_list *dictionary = &book->dictionaries[context];
    uint32_t number = get_phased(in, dictionary->length + 1);
    phrase found = {0, 0};
    if (number != ESCAPE)
        found = book->phrases[list_words(&book->pool, dictionary)[number - 1]];
    book->phrases[book->count] = (phrase){at, found.length + 1};
    list_append(&book->pool, dictionary, book->count++);
    return found;
}

static int decode(paper_job *job, const uint8_t *src, size_t length, uint8_t *dst)
{
    phrase_book book = {.phrases = paper_allocate(job, most_phrases(job), sizeof(phrase)),
                        .dictionaries = paper_allocate(job, context_count(job), sizeof(word_list)),
                        .pool = list_pool_for(job, most_phrases(job))};
    if (job->out_of_memory)
        return CFS_NO_MEMORY;
    bit_reader in = bit_reader_at(src, length);
    for (uint32_t at = 0; at < job->size && !bits_overran(&in);) {
        if (book.count >= MAX_PHRASES) {
            memset(book.dictionaries, 0, context_count(job) * sizeof(word_list));
            book.count = book.pool.used = 0;
        }
        phrase found = {0, 0};
        for (int order = top_order(job, at); order >= 0 && !found.length; order--)
            found = decode_in(&book, &in, context_at(dst, at, order), at);
        if (!found.length)
            dst[at++] = (uint8_t)bits_get(&in, 8);
        else if (!copy_phrase(dst, job->size, at, found.start, found.length))
            return CFS_MALFORMED;
        at += found.length;
    }
    return expect_end(&in);
}

PAPER_KERNEL(cfs_paper_lzw, 0, .name = "lzw", .id = 40,
             .summary = "LZW with phased binary codes (Hoang, Long and Vitter's baseline)");
PAPER_KERNEL(cfs_paper_lzw_pm, 0, .name = "lzw-pm", .id = 41,
             .summary = "lzw with a dictionary for each context (Hoang, Long and Vitter)",
             .options = {[ORDER] = {"order", 2, 0, MAX_ORDER}});
