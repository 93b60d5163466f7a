/* PPM's context tree: which bytes have followed each context, and how often.
 *
 * Every context links to its suffix, the context one byte shorter, which holds all the symbols that
 * it holds. A context seen only once has no node: the link to it is a position in the text, and the
 * node is made from there if the context recurs. */
#ifndef CFS_MODEL_PPM_TREE_H
#define CFS_MODEL_PPM_TREE_H

#include "arithmetic.h"
#include "workspace.h"

#define PPM_MAX_ORDER 16
#define TREE_UNIT 8          /* references count in these bytes, so that they fit 23 bits */
#define TEXT_LINK (1u << 23) /* set in a link that is a text position */

#define LIST_SIZES 3 /* lists have room for 4, 8 or 16 symbols */
#define LIST_MOST (2 << LIST_SIZES)
#define LIST_ENTRY 6          /* bytes: a symbol, a count and a link */
#define TABLE_BYTES (256 * 5) /* a count and a link for every symbol */

/* These and the fractions in tree_add measured best over text, source code and binaries. */
#define COUNT_STEP 8    /* what a sighting adds; inherited counts are fractions of it */
#define COUNT_LIMIT 240 /* counts are halved here, which also lets old ones fade */
#define FIRST_COUNT 10  /* of a new context's symbol */
#define ADDED_COUNT 5   /* the least of a symbol that is new to a context */
#define ADDED_WEIGHT 22 /* what it inherits if it was certain where it was found */

/* What happened in a context. Its history is the last four of these, the latest lowest. */
enum { SAW_NOTHING, SAW_LEAD, SAW_OTHER, SAW_ESCAPE, OUTCOME_BITS = 2 };

/* The latest symbol, the lead, is held in the node, so most bytes touch one cache line. */
typedef struct {
    uint32_t lead : 8, link : 24; /* the link is to the context that follows the lead */
    uint32_t order : 8, suffix : 24;
    uint32_t others : 8, list : 24; /* with no others, `list` is the lead's inherited share of 256 */
    uint16_t others_total;
    uint8_t count, history;
} ppm_node;

/* A node's other symbols. Up to LIST_MOST are listed. More go in a table indexed by symbol, with
 * no `symbols` and a count of 0 for those absent, where sums are vector loops and nothing is sought. */
typedef struct {
    uint8_t *symbols, *counts;
    uint32_t *links;
} ppm_list;

/* The part of a tree's state that is saved with its nodes. */
typedef struct {
    uint32_t used; /* units of the workspace */
    uint32_t free_lists[LIST_SIZES];
} ppm_heap;

typedef struct {
    workspace space;
    ppm_heap *heap;
    unsigned max_order;
    const uint8_t *dictionary, *block; /* the text is one after the other */
    uint32_t dictionary_size;
} ppm_tree;

#define LEAD (-1) /* the index of the lead, where a list index is expected */

ALWAYS_INLINE void *tree_at(const ppm_tree *tree, uint32_t reference)
{
    return tree->space.bytes + (size_t)reference * TREE_UNIT;
}

ALWAYS_INLINE uint32_t tree_reference(const ppm_tree *tree, const ppm_node *node)
{
    return (uint32_t)((size_t)((const uint8_t *)node - tree->space.bytes) / TREE_UNIT);
}

/* New memory lies beyond any image, so it needs no marking, unlike a list that is reused. */
ALWAYS_INLINE uint32_t tree_take(const ppm_tree *tree, size_t bytes)
{
    uint32_t reference = tree->heap->used;
    tree->heap->used += (uint32_t)(bytes / TREE_UNIT);
    return reference;
}

ALWAYS_INLINE uint32_t tree_new_node(const ppm_tree *tree, ppm_node node)
{
    tree->heap->used += tree->heap->used & 1; /* a node must not straddle two lines */
    uint32_t reference = tree_take(tree, sizeof node);
    *(ppm_node *)tree_at(tree, reference) = node;
    return reference;
}

/* Whether one more byte could overflow the workspace, by making a table and a node at every order. */
ALWAYS_INLINE bool tree_full(const ppm_tree *tree)
{
    size_t reserve = (PPM_MAX_ORDER + 1) * (TABLE_BYTES + 2 * sizeof(ppm_node));
    return tree->heap->used > (WORKSPACE_BYTES - reserve) / TREE_UNIT;
}

ALWAYS_INLINE bool has_table(const ppm_node *node)
{
    return node->others > LIST_MOST;
}

/* Which of the LIST_SIZES holds `length` >= 1 symbols. */
ALWAYS_INLINE unsigned list_size(unsigned length)
{
    return 30 - (unsigned)__builtin_clz((length - 1) | 3);
}

ALWAYS_INLINE ppm_list list_at(const ppm_tree *tree, uint32_t reference, unsigned length)
{
    uint8_t *start = tree_at(tree, reference);
    if (length > LIST_MOST)
        return (ppm_list){NULL, start, (uint32_t *)(start + 256)};
    size_t room = (size_t)4 << list_size(length);
    return (ppm_list){start, start + room, (uint32_t *)(start + 2 * room)};
}

/* Needs a node with others. */
ALWAYS_INLINE ppm_list list_of(const ppm_tree *tree, const ppm_node *node)
{
    return list_at(tree, node->list, node->others);
}

ALWAYS_INLINE unsigned node_total(const ppm_node *node)
{
    return node->count + node->others_total;
}

/* The index of a symbol that the node holds. */
ALWAYS_INLINE int tree_find(const ppm_tree *tree, const ppm_node *node, uint8_t symbol)
{
    if (node->lead == symbol)
        return LEAD;
    if (has_table(node))
        return symbol;
    const uint8_t *symbols = tree_at(tree, node->list);
    const uint64_t ones = UINT64_MAX / 0xFF;
    for (int index = 0;; index += 8) { /* eight at a time: even the smallest list has more bytes */
        uint64_t differences = load_le64(symbols + index) ^ ones * symbol;
        uint64_t zeros = (differences - ones) & ~differences & ones << 7;
        if (zeros)
            return index + __builtin_ctzll(zeros) / 8;
    }
}

/* A symbol of a node, apart from where it is kept. */
typedef struct {
    uint8_t symbol, count;
    uint32_t link;
} ppm_entry;

ALWAYS_INLINE ppm_entry tree_entry(const ppm_tree *tree, const ppm_node *node, int index)
{
    if (index == LEAD)
        return (ppm_entry){node->lead, node->count, node->link};
    ppm_list list = list_of(tree, node);
    return (ppm_entry){has_table(node) ? (uint8_t)index : list.symbols[index], list.counts[index],
                       list.links[index]};
}

/* Make an entry the lead. The old lead moves to `index`, which must be vacant. */
ALWAYS_INLINE void replace_lead(const ppm_tree *tree, ppm_node *node, int index, ppm_entry entry)
{
    ppm_list list = list_of(tree, node);
    if (has_table(node)) {
        index = node->lead;
    } else {
        list.symbols[index] = node->lead;
        workspace_mark(tree->space, &list.symbols[index]);
    }
    list.counts[index] = node->count;
    list.links[index] = node->link;
    workspace_mark(tree->space, &list.counts[index]);
    workspace_mark(tree->space, &list.links[index]);
    node->others_total += node->count;
    node->lead = entry.symbol;
    node->count = entry.count;
    node->link = entry.link;
}

/* Move a full (or absent) list to a larger one, or to a table. */
ALWAYS_INLINE void grow_list(const ppm_tree *tree, ppm_node *node)
{
    unsigned length = node->others, size = list_size(length + 1);
    uint32_t *free_lists = tree->heap->free_lists, reference;
    if (length == LIST_MOST) {
        reference = tree_take(tree, TABLE_BYTES);
        memset(tree_at(tree, reference), 0, 256);
    } else if ((reference = free_lists[size])) {
        free_lists[size] = *(uint32_t *)tree_at(tree, reference);
        workspace_mark_range(tree->space, tree_at(tree, reference), (size_t)4 * LIST_ENTRY << size);
    } else {
        reference = tree_take(tree, (size_t)4 * LIST_ENTRY << size);
    }
    if (length) {
        ppm_list from = list_of(tree, node), to = list_at(tree, reference, length + 1);
        for (unsigned i = 0; i < length; i++) {
            unsigned index = length == LIST_MOST ? from.symbols[i] : i;
            if (length < LIST_MOST)
                to.symbols[i] = from.symbols[i];
            to.counts[index] = from.counts[i];
            to.links[index] = from.links[i];
        }
        *(uint32_t *)from.symbols = free_lists[size - 1];
        workspace_mark(tree->space, from.symbols);
        free_lists[size - 1] = node->list;
    }
    node->list = reference;
}

ALWAYS_INLINE void note_outcome(const ppm_tree *tree, ppm_node *node, unsigned outcome)
{
    node->history = (uint8_t)(node->history << OUTCOME_BITS | outcome);
    workspace_mark(tree->space, node);
}

/* The probability, of 256, that a node gives to a symbol with this count. */
ALWAYS_INLINE unsigned tree_share(const ppm_node *node, unsigned count)
{
    return 256 * count / (node_total(node) + COUNT_STEP / 2);
}

/* Add a symbol that the node lacks. It inherits a count from its `share` where it was found. */
ALWAYS_INLINE void tree_add(const ppm_tree *tree, ppm_node *node, uint8_t symbol, unsigned share,
                            uint32_t link)
{
    unsigned length = node->others;
    if (!length) /* an unbroken run overstates the lead, now that it has a rival */
        node->count = (uint8_t)((node->count + 1) / 2 + node->list * COUNT_STEP / 256);
    if (length <= LIST_MOST && length % 4 == 0 && !(length & (length - 1)))
        grow_list(tree, node);
    node->others++;
    unsigned count = ADDED_COUNT + share * (ADDED_WEIGHT + node_total(node) * 3 / 4) / 256;
    replace_lead(tree, node, (int)length, (ppm_entry){symbol, (uint8_t)at_most(count, COUNT_LIMIT), link});
    note_outcome(tree, node, SAW_ESCAPE);
}

ALWAYS_INLINE void halve_counts(const ppm_tree *tree, ppm_node *node)
{
    uint8_t *counts = list_of(tree, node).counts;
    unsigned total = 0, length = has_table(node) ? 256 : node->others;
    for (unsigned i = 0; i < length; i++)
        total += counts[i] -= counts[i] / 2;
    workspace_mark_range(tree->space, counts, length);
    node->others_total = (uint16_t)total;
    node->count -= node->count / 2;
}

ALWAYS_INLINE void tree_count_lead(const ppm_tree *tree, ppm_node *node)
{
    if (node->count > COUNT_LIMIT - COUNT_STEP && node->others)
        halve_counts(tree, node);
    node->count = (uint8_t)at_most(node->count + COUNT_STEP, COUNT_LIMIT);
    note_outcome(tree, node, SAW_LEAD);
}

/* Count the symbol at `index`, which becomes the lead. */
ALWAYS_INLINE void tree_count(const ppm_tree *tree, ppm_node *node, int index)
{
    if (index == LEAD) {
        tree_count_lead(tree, node);
        return;
    }
    uint8_t *count = &list_of(tree, node).counts[index];
    if (*count > COUNT_LIMIT - COUNT_STEP)
        halve_counts(tree, node);
    ppm_entry entry = tree_entry(tree, node, index);
    node->others_total -= entry.count;
    entry.count += COUNT_STEP;
    *count = 0;
    workspace_mark(tree->space, count);
    replace_lead(tree, node, index, entry);
    note_outcome(tree, node, SAW_OTHER);
}

ALWAYS_INLINE void set_link(const ppm_tree *tree, ppm_node *node, int index, uint32_t link)
{
    if (index == LEAD) {
        node->link = link;
        workspace_mark(tree->space, node);
    } else {
        uint32_t *slot = &list_of(tree, node).links[index];
        *slot = link;
        workspace_mark(tree->space, slot);
    }
}

/* Make the node that follows the lead, and those of its suffixes that are missing too. They were
 * all seen at the same place, so each starts with the one symbol that came next there. */
ALWAYS_INLINE uint32_t tree_extend(const ppm_tree *tree, ppm_node *node)
{
    ppm_entry entry = tree_entry(tree, node, LEAD);
    ppm_node *parents[PPM_MAX_ORDER + 1];
    int indexes[PPM_MAX_ORDER + 1], missing = 0, index = LEAD;
    uint32_t position = entry.link - TEXT_LINK, below;
    uint8_t next = position < tree->dictionary_size ? tree->dictionary[position]
                                                    : tree->block[position - tree->dictionary_size];
    do {
        parents[missing] = node;
        indexes[missing++] = index;
        if (!node->order) {
            below = tree_reference(tree, node);
            break;
        }
        node = tree_at(tree, node->suffix);
        index = tree_find(tree, node, entry.symbol);
        below = tree_entry(tree, node, index).link;
    } while (below & TEXT_LINK);

    const ppm_node *known = tree_at(tree, below);
    unsigned share = tree_share(known, tree_entry(tree, known, tree_find(tree, known, next)).count);
    while (missing--) {
        ppm_node *parent = parents[missing];
        if (parent->order < tree->max_order)
            below = tree_new_node(tree, (ppm_node){.lead = next, .link = entry.link + 1, .suffix = below,
                                                   .order = parent->order + 1, .list = share,
                                                   .count = FIRST_COUNT});
        set_link(tree, parent, indexes[missing], below);
    }
    return below;
}

/* The context that follows the lead. */
ALWAYS_INLINE ppm_node *tree_follow(const ppm_tree *tree, ppm_node *node)
{
    return tree_at(tree, node->link & TEXT_LINK ? tree_extend(tree, node) : node->link);
}

#endif
