#include "matches.h"

#include <stdlib.h>

enum {
    MAX_DEPTH = 32, /* nodes visited for each position, so that no input is quadratic */
    MAX_LISTED = 8, /* matches kept for each position: the nearest ones and the longest */
    HASHED = 4,
    MIN_HASH_BITS = 8,
    MAX_HASH_BITS = 20,
    TRIPLE_BITS_SAVED = 2, /* three bytes take fewer values than four, and only near ones pay */
};

typedef struct {
    lz_match *first, *end;
    size_t longest;
} match_list;

CFS_INLINE void list_if_longer(match_list *list, size_t length, size_t distance)
{
    if (length <= list->longest)
        return;
    list->end -= list->end - list->first == MAX_LISTED;
    *list->end++ = (lz_match){(uint32_t)length, (uint32_t)distance};
    list->longest = length;
}

static bool trees_open(suffix_trees *trees, const uint8_t *bytes, size_t size)
{
    unsigned bits = (unsigned)min_size(floor_log2((uint32_t)size | 1 << MIN_HASH_BITS), MAX_HASH_BITS);
    size_t roots = (size_t)1 << bits, heads = roots + (roots >> TRIPLE_BITS_SAVED);
    uint32_t *links = malloc((heads + 2 * size) * sizeof *links);
    if (!links)
        return false;
    memset(links, 0, heads * sizeof *links);
    *trees = (suffix_trees){bytes, size, bits, links, links + roots, links + heads};
    return true;
}

CFS_INLINE uint32_t *root_of(const suffix_trees *trees, const uint8_t *text)
{
    return trees->roots + hash_bytes(load_le32(text), HASHED, trees->hash_bits);
}

CFS_INLINE uint32_t *triple_of(const suffix_trees *trees, const uint8_t *text)
{
    return trees->triples + hash_bytes(load_le32(text), 3, trees->hash_bits - TRIPLE_BITS_SAVED);
}

/* Make the suffix at `at` the root of its tree, listing the matches met on the way down.
 * Suffixes are compared no further than LZ_LONG_MATCH. At least HASHED bytes remain. */
CFS_INLINE void insert(const suffix_trees *trees, size_t at, match_list *list)
{
    const uint8_t *text = trees->bytes + at;
    size_t limit = min_size(trees->size - at, LZ_LONG_MATCH);
    uint32_t *triple = triple_of(trees, text), *root = root_of(trees, text), link = *root;
    if (*triple && *triple != link)
        list_if_longer(list, common_length(text, trees->bytes + *triple - 1, limit - 1), at + 1 - *triple);
    *triple = *root = (uint32_t)at + 1;

    /* The open links on either side, and how much is known to agree with all that lies between. */
    uint32_t *lesser = trees->children + 2 * at, *greater = lesser + 1;
    size_t lesser_length = 0, greater_length = 0;
    for (int depth = MAX_DEPTH; link && depth; depth--) {
        const uint8_t *other = trees->bytes + link - 1;
        uint32_t *children = trees->children + 2 * (link - 1);
        size_t length = min_size(lesser_length, greater_length);
        length += common_length(text + length, other + length, limit - length);
        list_if_longer(list, length, (size_t)(text - other));
        if (length == limit) { /* as good as equal: the new suffix takes the old one's place */
            *lesser = children[0];
            *greater = children[1];
            return;
        }
        if (other[length] < text[length]) {
            *lesser = link;
            lesser = children + 1;
            lesser_length = length;
            link = *lesser;
        } else {
            *greater = link;
            greater = children;
            greater_length = length;
            link = *greater;
        }
    }
    *lesser = *greater = 0;
}

/* List the matches in a dictionary for the `left` bytes at `text`, position `at` of a block. */
CFS_INLINE void search(const suffix_trees *trees, const uint8_t *text, size_t at, size_t left,
                       match_list *list)
{
    uint32_t link = *root_of(trees, text);
    for (int depth = MAX_DEPTH; link && depth; depth--) {
        const uint8_t *other = trees->bytes + link - 1;
        size_t back = trees->size - (link - 1), limit = min_size(left, back);
        size_t length = common_length_wide(text, other, limit);
        list_if_longer(list, length, at + back);
        if (length == left || length >= LZ_LONG_MATCH)
            return;
        link = trees->children[2 * (link - 1) + (length == back || other[length] < text[length])];
    }
}

void lz_primer_init(lz_primer *primer, const uint8_t *dictionary, size_t size)
{
    *primer = (lz_primer){.dictionary = {dictionary, size}};
    pthread_mutex_init(&primer->lock, NULL);
}

void lz_primer_destroy(lz_primer *primer)
{
    pthread_mutex_destroy(&primer->lock);
    free(primer->trees.roots);
}

/* The dictionary's trees, or NULL when out of memory. */
static const suffix_trees *trees_of(lz_primer *primer)
{
    suffix_trees *trees = &primer->trees;
    pthread_mutex_lock(&primer->lock);
    if (!trees->roots && trees_open(trees, primer->dictionary.bytes, primer->dictionary.size))
        for (size_t at = 0; at + HASHED <= trees->size; at++)
            insert(trees, at, &(match_list){.longest = SIZE_MAX});
    bool built = trees->roots;
    pthread_mutex_unlock(&primer->lock);
    return built ? trees : NULL;
}

bool finder_open(match_finder *finder, const uint8_t *src, size_t size, lz_primer *primer)
{
    size_t chunk = min_size(size, LZ_CHUNK);
    *finder = (match_finder){
        .dictionary = primer ? trees_of(primer) : NULL,
        .first = malloc((chunk + 1) * sizeof *finder->first),
        .matches = malloc(chunk * MAX_LISTED * sizeof *finder->matches),
    };
    return (!primer || finder->dictionary) && finder->first && finder->matches &&
           trees_open(&finder->trees, src, size);
}

void finder_close(match_finder *finder)
{
    free(finder->trees.roots);
    free(finder->first);
    free(finder->matches);
}

/* Search the block, then the dictionary, for position `at`. */
CFS_INLINE void find(const match_finder *finder, size_t at, match_list *list)
{
    const uint8_t *text = finder->trees.bytes + at;
    size_t left = finder->trees.size - at;
    if (left < HASHED)
        return;
    insert(&finder->trees, at, list);
    if (list->longest == LZ_LONG_MATCH) {
        lz_match *match = list->end - 1;
        match->length = (uint32_t)common_length_wide(text, text - match->distance, min_size(left, LZ_CHUNK));
    } else if (finder->dictionary) {
        search(finder->dictionary, text, at, left, list);
    }
}

bool finder_advance(match_finder *finder)
{
    finder->start = finder->end;
    finder->end = min_size(finder->start + LZ_CHUNK, finder->trees.size);
    lz_match *next = finder->matches, last = {0, 0};
    for (size_t at = finder->start; at < finder->end; at++) {
        finder->first[at - finder->start] = (uint32_t)(next - finder->matches);
        if (last.length > LZ_LONG_MATCH) { /* what it repeats is in the trees already */
            last.length--;
            *next++ = last;
            continue;
        }
        match_list list = {next, next, .longest = 2};
        find(finder, at, &list);
        last = list.end > next ? list.end[-1] : (lz_match){0, 0};
        next = list.end;
    }
    finder->first[finder->end - finder->start] = (uint32_t)(next - finder->matches);
    return finder->start < finder->end;
}
