/* An even sample of the store's memory, from which the policy learns how old its items are. */
#ifndef STORE_SAMPLE_H
#define STORE_SAMPLE_H

#include "store/state.h"

/* Small and large items are sampled apart, about this many of each. */
#define SAMPLE_SIZE 256

struct sample {
    uint64_t version;
    uint64_t bytes; /* of the store, that this item stands for */
    uint32_t usage;
    uint32_t page;
};

typedef void sample_visitor(void *context, const struct sample *sample);

/* With `only_class` 0, of all classes. Call it holding the hand's lock and no other. */
void sample_items(struct store *store, unsigned only_class, sample_visitor *visitor, void *context);

#endif
