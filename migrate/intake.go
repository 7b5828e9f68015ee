package migrate

import (
	"context"
	"os"

	"handoff/migrate/link"
	"handoff/reduce"
	"handoff/storage"
)

// An intake is the decoder at the far end of a stream, and what it draws on.
type intake struct {
	common  reduce.Common
	indexes map[storage.ContentID]*storage.Index
	cache   *storage.Cache
	spill   *os.File
}

// openCache gives a guest's cache a quarter of the free space.
func (h *Host) openCache(uuid, name string, free int64) *storage.Cache {
	return h.Caches.Open(uuid, name, h.config().CacheQuota.Bytes, free/4)
}

// openIntake puts what it has taken of the offer into the answer.
func (h *Host) openIntake(offer streamOffer, cache *storage.Cache, free int64, answer *reply) (t *intake, err error) {
	t = &intake{indexes: map[storage.ContentID]*storage.Index{}, cache: cache}
	if t.spill, err = storage.Scratch(h.StateDir); err != nil {
		return nil, err
	}
	contents := h.Catalog.Contents()
	for _, id := range offer.Bases {
		if len(t.indexes) == maxBases || t.indexes[id] != nil {
			continue
		}
		if index := openContent(contents, id); index != nil {
			t.indexes[id], t.common.Bases, answer.Bases = index, append(t.common.Bases, index), append(answer.Bases, id)
		}
	}
	answer.HistoryBlocks = min(historyWithin(free), offer.HistoryBlocks)
	t.common.HistoryBlocks = answer.HistoryBlocks
	return t, nil
}

// run returns when the session ends, if not before. New blocks go to the cache if they
// came in a mode that is worth it.
func (t *intake) run(ctx context.Context, session *link.Session, sink reduce.Sink, worthKeeping func(reduce.Mode) bool) error {
	if err := t.cache.WriteInventory(ctx, session.Lane(link.Bulk), t.common.Bases); err != nil {
		return err
	}
	t.common.Bases = append(t.common.Bases, t.cache)
	t.common.Keep = func(mode reduce.Mode, digest reduce.Digest, block []byte) {
		if worthKeeping(mode) {
			t.cache.Keep(digest, block)
		}
	}
	return reduce.Decode(wireOf(session), t.common, t.spill, sink)
}

func (t *intake) close() {
	closeBases(t.common.Bases)
	t.spill.Close()
}
