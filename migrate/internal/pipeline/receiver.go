package pipeline

import (
	"context"

	"handoff/internal/link"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
	"handoff/reduce"
	"handoff/storage"
)

// A Receiver is the decoder at the far end of a Sender, and what it draws on.
type Receiver struct {
	// Indexes are those of the offered bases that this host has too.
	Indexes map[storage.ContentID]*storage.Index

	host     *local.Host
	accepted protocol.DedupOffer
	common   reduce.Common
	cache    *storage.Cache
	// dedupSources is nil if the source cannot make lookups.
	dedupSources *storage.Library
	history      *historyFile
}

// NewReceiver takes as much of an offer as this host has bases and free space for.
func NewReceiver(host *local.Host, offer protocol.DedupOffer, cache *storage.Cache, free int64) (*Receiver, error) {
	history, err := openHistoryFile(host.StateDir)
	if err != nil {
		return nil, err
	}
	r := &Receiver{Indexes: map[storage.ContentID]*storage.Index{}, host: host, cache: cache, history: history}
	r.common.Unpackers = host.Settings().Unpackers
	contents := host.Catalog.Contents()
	for _, id := range offer.Bases {
		if len(r.Indexes) == maxBases || r.Indexes[id] != nil {
			continue
		}
		if index := openIndex(contents, id); index != nil {
			r.Indexes[id] = index
			r.common.Bases = append(r.common.Bases, index)
			r.accepted.Bases = append(r.accepted.Bases, id)
		}
	}
	r.accepted.HistoryBlocks = min(historyWithin(free), offer.HistoryBlocks)
	r.accepted.Group = offer.Group
	r.common.HistoryBlocks = r.accepted.HistoryBlocks
	return r, nil
}

// OpenDedupSources is for a source that can make lookups. Call it before Answer.
func (r *Receiver) OpenDedupSources(scope LookupScope) {
	r.dedupSources = openDedupSources(r.host, r.cache, r.accepted, scope)
}

func (r *Receiver) describeDedupSources() *protocol.DedupSources {
	if r.dedupSources == nil || r.dedupSources.IsEmpty() {
		return nil
	}
	return &protocol.DedupSources{TakesMinHashes: r.dedupSources.HasGuests()}
}

// Answer puts what the receiver has taken of the offer into the reply.
func (r *Receiver) Answer(reply *protocol.Reply) {
	reply.Bases = r.accepted.Bases
	reply.HistoryBlocks = r.accepted.HistoryBlocks
	reply.DedupSources = r.describeDedupSources()
	reply.Decoders = r.common.Unpackers.Decoders()
}

// Run returns when the session ends, if not before. New blocks also go to the cache, whatever
// their mode. Only the source knows whether the link is so fast that they should not; see reduce.Tuning.
func (r *Receiver) Run(ctx context.Context, session *link.Session, sink reduce.Sink) error {
	keep := r.cache.Keep
	if r.dedupSources != nil {
		r.common.Library = r.dedupSources
		keep = r.dedupSources.Keep
	} else {
		if err := r.cache.WriteInventory(ctx, session.Lane(link.Bulk), r.common.Bases); err != nil {
			return err
		}
		r.common.Bases = append(r.common.Bases, r.cache)
	}
	r.common.Keep = func(_ reduce.Mode, digest reduce.Digest, block []byte) { keep(digest, block) }
	wire, lookups := wireOf(session, r.describeDedupSources())
	r.common.Questions = lookups
	return reduce.Decode(wire, r.common, r.history, sink)
}

// Close may be called once Run has returned, and nobody reads the indexes.
func (r *Receiver) Close() {
	if r.dedupSources != nil {
		r.dedupSources.Close()
	}
	closeBases(r.common.Bases)
	r.history.Close()
}
