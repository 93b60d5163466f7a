/* LZFG, which names a phrase by its place in a trie, and LZFG-PM, with a trie for each preceding byte.
 * Hoang, Long and Vitter, "Dictionary Selection using Partial Matching", section 5;
 * Bell, Witten and Cleary, "Modeling for Text Compression", section 3.4.12. */
#include "patricia.h"

enum { BASELINE, PARTIAL_MATCHING };
enum { WINDOW_KIB };

/* In the baseline, bytes that start no longer copy go in runs of literals. */
#define MIN_COPY 2
#define MAX_RUN 63
static const golomb_code run_code = {.width = 1, .growth = 1};

typedef struct {
    forest *f;
    uint32_t at, window;
    golomb_code leaf_arc_code;
    bool run_allowed; /* if so, a leaf arc of 0 announces a run of literals */
} coder;

/* What a decoder reads in place of a locus, told apart by depth; neither has a vertex. */
static const locus run_ahead = {NO_VERTEX, 0}, no_such_locus = {NO_VERTEX, UINT32_MAX};

static coder coder_for(paper_job *job, const uint8_t *text, bool encoding)
{
    bool runs = job->variant == BASELINE;
    return (coder){.f = forest_for(job, text, encoding),
                   .window = (uint32_t)job->options[WINDOW_KIB] << 10,
                   .leaf_arc_code = {.width = runs ? 2 : 1, .growth = 1},
                   .run_allowed = runs};
}

/* Recency predicts only weakly, so the first bucket takes an eighth to a quarter of the list. */
static golomb_code rank_code(uint32_t length)
{
    return (golomb_code){.width = 1u << floor_log2(length / 4 | 1), .growth = 1};
}

/* A node becomes the newest when a phrase ends at it. If one ends above it, a new node does. */
static locus note_use(forest *f, locus used)
{
    if (used.depth == f->vertices[used.vertex].depth)
        move_to_front(f, used.vertex);
    return used;
}

/* Write a string of a trie. The root, which is the empty string, serves as the escape. */
static void put_locus(coder *c, bit_writer *out, locus found)
{
    forest *f = c->f;
    uint16_t *list = recency_list_of(f, found.vertex);
    uint32_t length = recency_length(f->items, *list);
    uint32_t above = parent_depth(f, found.vertex), below = f->vertices[found.vertex].depth;
    bool leaf = found.vertex >= FIRST_LEAF;
    bits_put(out, leaf ? LEAVES : NODES, 1);
    if (leaf)
        put_golomb(out, found.depth - above - !c->run_allowed, UINT32_MAX, c->leaf_arc_code);
    put_golomb(out, recency_rank(f->items, list, found.vertex), length, rank_code(length));
    if (!leaf && below)
        put_phased(out, below - found.depth, below - above);
    note_use(f, found);
}

/* Read a string of the trie under `root`: a locus within the block, run_ahead or no_such_locus. */
static locus get_locus(coder *c, bit_reader *in, uint16_t root)
{
    forest *f = c->f;
    uint32_t kind = bits_get(in, 1), arc = 0;
    if (kind == LEAVES && !(arc = get_golomb(in, UINT32_MAX, c->leaf_arc_code) + !c->run_allowed))
        return run_ahead;
    uint16_t *list = &f->recent[root][kind];
    uint32_t length = recency_length(f->items, *list);
    if (!length || arc > f->size)
        return no_such_locus;
    uint16_t v = recency_select(f->items, list, get_golomb(in, length, rank_code(length)));
    uint32_t above = parent_depth(f, v), below = f->vertices[v].depth;
    uint32_t depth = kind == LEAVES ? above + arc : below ? below - get_phased(in, below - above) : 0;
    return depth > f->size - c->at ? no_such_locus : note_use(f, (locus){v, depth});
}

static locus longest_match(const coder *c, uint16_t root)
{
    return forest_search(c->f, root, c->at, c->f->size - c->at);
}

/* For a decoder: where the phrase leaves a trie in which it matched at most its first byte. */
static locus short_match(const coder *c, uint16_t root)
{
    return forest_search(c->f, root, c->at, 1);
}

/* Enter the phrase, a literal if `fork` is a root, in its trie and move past it.
 * Returns the trie that LZFG-PM tries next. A lone byte at order 0 means that the pair it starts
 * was not found, so that byte's own trie is not worth an escape. */
static uint16_t end_phrase(coder *c, locus fork)
{
    bool lone_byte = c->f->vertices[fork.vertex].root == ORDER_0_ROOT && fork.depth <= 1;
    forest_grow(c->f, fork, c->at);
    c->at += fork.depth ? fork.depth : 1;
    forest_prune(c->f, c->at, c->window);
    return lone_byte ? ORDER_0_ROOT : (uint16_t)(ORDER_0_ROOT + 1 + c->f->text[c->at - 1]);
}

static bool copy_locus(const coder *c, uint8_t *dst, locus found)
{
    return found.vertex != NO_VERTEX && found.depth &&
           copy_phrase(dst, c->f->size, c->at, c->f->vertices[found.vertex].start, found.depth);
}

/* Write a run of literals, if there is one, and the copy that ends it, if there is one. */
static void encode_baseline(coder *c, bit_writer *out)
{
    uint32_t run = 0;
    locus found = {NO_VERTEX, 0};
    for (; run < MAX_RUN && c->at < c->f->size; run++) {
        if ((found = longest_match(c, ORDER_0_ROOT)).depth >= MIN_COPY)
            break;
        end_phrase(c, found);
    }
    if (run) {
        bits_put(out, LEAVES, 1);
        put_golomb(out, 0, UINT32_MAX, c->leaf_arc_code);
        put_golomb(out, run - 1, MAX_RUN, run_code);
        for (uint32_t at = c->at - run; at < c->at; at++)
            bits_put(out, c->f->text[at], 8);
    }
    if (found.depth >= MIN_COPY) {
        c->run_allowed = !run;
        put_locus(c, out, found);
        end_phrase(c, found);
    }
}

/* Read a run of literals or a copy; false if it is malformed. */
static bool decode_baseline(coder *c, bit_reader *in, uint8_t *dst)
{
    locus found = get_locus(c, in, ORDER_0_ROOT);
    if (found.vertex != NO_VERTEX || found.depth != run_ahead.depth) {
        if (!copy_locus(c, dst, found))
            return false;
        end_phrase(c, found);
        c->run_allowed = true;
        return true;
    }
    uint32_t run = get_golomb(in, MAX_RUN, run_code) + 1;
    if (run > c->f->size - c->at)
        return false;
    c->run_allowed = run == MAX_RUN;
    while (run--) {
        dst[c->at] = (uint8_t)bits_get(in, 8);
        end_phrase(c, short_match(c, ORDER_0_ROOT));
    }
    return true;
}

/* Write a phrase, trying the trie under `root` first. Returns the root for the next. */
static uint16_t encode_partial(coder *c, bit_writer *out, uint16_t root)
{
    locus found = longest_match(c, root);
    put_locus(c, out, found);
    if (!found.depth && root != ORDER_0_ROOT) {
        forest_grow(c->f, found, c->at);
        put_locus(c, out, found = longest_match(c, ORDER_0_ROOT));
    }
    if (!found.depth)
        bits_put(out, c->f->text[c->at], 8);
    return end_phrase(c, found);
}

/* The inverse of encode_partial. Returns NO_VERTEX if the phrase is malformed. */
static uint16_t decode_partial(coder *c, bit_reader *in, uint8_t *dst, uint16_t root)
{
    locus found = get_locus(c, in, root);
    bool escaped = !found.depth && root != ORDER_0_ROOT;
    if (escaped)
        found = get_locus(c, in, ORDER_0_ROOT);
    if (!found.depth) {
        dst[c->at] = (uint8_t)bits_get(in, 8);
        found = short_match(c, ORDER_0_ROOT);
    } else if (!copy_locus(c, dst, found)) {
        return NO_VERTEX;
    }
    if (escaped)
        forest_grow(c->f, short_match(c, root), c->at);
    return end_phrase(c, found);
}

static ptrdiff_t encode(paper_job *job, const uint8_t *src, uint8_t *dst, size_t capacity)
{
    coder c = coder_for(job, src, true);
    if (!c.f)
        return CFS_NO_MEMORY;
    bit_writer out = bit_writer_at(dst, capacity);
    for (uint16_t root = ORDER_0_ROOT; c.at < job->size && !bits_overflowed(&out);)
        if (job->variant == BASELINE)
            encode_baseline(&c, &out);
        else
            root = encode_partial(&c, &out, root);
    return bits_finish(&out);
}

static int decode(paper_job *job, const uint8_t *src, size_t length, uint8_t *dst)
{
    coder c = coder_for(job, dst, false);
    if (!c.f)
        return CFS_NO_MEMORY;
    bit_reader in = bit_reader_at(src, length);
    for (uint16_t root = ORDER_0_ROOT; c.at < job->size && !bits_overran(&in);)
        if (job->variant == BASELINE ? !decode_baseline(&c, &in, dst)
                                     : (root = decode_partial(&c, &in, dst, root)) == NO_VERTEX)
            return CFS_MALFORMED;
    return expect_end(&in);
}

#define LZFG_OPTIONS .options = {[WINDOW_KIB] = {"window_kib", 44, 1, CFS_MAX_INPUT >> 10}}

PAPER_KERNEL(cfs_paper_lzfg, BASELINE, .name = "lzfg", .id = 42, LZFG_OPTIONS,
             .summary = "phrases named by their place in a trie (Fiala and Greene)");
PAPER_KERNEL(cfs_paper_lzfg_pm, PARTIAL_MATCHING, .name = "lzfg-pm", .id = 43, LZFG_OPTIONS,
             .summary = "lzfg with a trie for each preceding byte (Hoang, Long and Vitter)");
