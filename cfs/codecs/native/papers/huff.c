/* Adaptive Huffman coding at order 0. Gallager's method, which Bell, Witten and Cleary call HUFF.
 *
 * A tree is a Huffman tree if its nodes can be listed by falling weight with siblings side by side. To keep
 * it one, a node changes places with the first of its weight before that weight rises. */
#include "frame.h"

enum { ROOT, NODES = 2 * BYTE_VALUES - 1 };

/* Nodes are named by their places in the list. Children lie at an odd place and the next. */
typedef struct {
    uint32_t weight[NODES];
    uint16_t parent[NODES];
    uint16_t content[NODES]; /* the first child, or NODES plus a leaf's byte */
    uint16_t leaf[BYTE_VALUES];
} tree;

static void place(tree *t, unsigned node, unsigned content)
{
    t->content[node] = (uint16_t)content;
    if (content >= NODES)
        t->leaf[content - NODES] = (uint16_t)node;
    else
        t->parent[content] = t->parent[content + 1] = (uint16_t)node;
}

/* Every byte starts with a weight of 1, and so with 8 bits. */
static void plant(tree *t)
{
    for (unsigned node = ROOT; node < NODES; node++) {
        t->weight[node] = BYTE_VALUES >> floor_log2(node + 1);
        place(t, node, node < NODES / 2 ? 2 * node + 1 : NODES + node - NODES / 2);
    }
}

static void count_byte(tree *t, uint8_t byte)
{
    for (unsigned node = t->leaf[byte]; node != ROOT; node = t->parent[node]) {
        unsigned first = node, content = t->content[node];
        while (t->weight[first - 1] == t->weight[node]) /* the root outweighs all, and so ends this */
            first--;
        place(t, node, t->content[first]);
        place(t, first, content);
        node = first;
        t->weight[node]++;
    }
    t->weight[ROOT]++;
}

static void put_path(bit_writer *out, const tree *t, unsigned node)
{
    if (node == ROOT)
        return;
    put_path(out, t, t->parent[node]);
    bits_put(out, ~node & 1, 1);
}

static ptrdiff_t encode(paper_job *job, const uint8_t *src, uint8_t *dst, size_t capacity)
{
    tree t;
    bit_writer out = bit_writer_at(dst, capacity);
    plant(&t);
    for (uint32_t at = 0; at < job->size && !bits_overflowed(&out); at++) {
        put_path(&out, &t, t.leaf[src[at]]);
        count_byte(&t, src[at]);
    }
    return bits_finish(&out);
}

static int decode(paper_job *job, const uint8_t *src, size_t length, uint8_t *dst)
{
    tree t;
    bit_reader in = bit_reader_at(src, length);
    plant(&t);
    for (uint32_t at = 0; at < job->size && !bits_overran(&in); at++) {
        unsigned content = t.content[ROOT];
        while (content < NODES)
            content = t.content[content + bits_get(&in, 1)];
        dst[at] = (uint8_t)(content - NODES);
        count_byte(&t, dst[at]);
    }
    return expect_end(&in);
}

PAPER_KERNEL(cfs_paper_huff, 0, .name = "huff", .id = 48,
             .summary = "adaptive Huffman codes at order 0 (Gallager)");
