package reduce

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"sync"

	"handoff/reduce/internal/format"
	"handoff/reduce/internal/lookup"
)

// A lookupServer replies to an encoder's queries, and remembers the matches that it has reported.
type lookupServer struct {
	sources Library
	// These have the matches of whole blocks, and of blocks to patch.
	found, patchable matchLog
}

// Far fewer matches than this lie between a reply and the segment that refers to it.
const rememberedMatches = 1 << 16

type matchLog struct {
	mu   sync.Mutex
	ring []Holding
	next int64
}

func (l *matchLog) add(match Holding) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.ring) < rememberedMatches {
		l.ring = append(l.ring, match)
	}
	l.ring[l.next%rememberedMatches] = match
	l.next++
}

// at returns the zero value for a match that was never reported, or is forgotten.
func (l *matchLog) at(number int64) Holding {
	l.mu.Lock()
	defer l.mu.Unlock()
	if number >= l.next || number < l.next-rememberedMatches {
		return Holding{}
	}
	return l.ring[number%rememberedMatches]
}

// serveLookups may outlast Decode, until the wire is closed. It does not use the dedup sources after Decode returns.
func (d *decoder) serveLookups(wire io.ReadWriter, kind lookup.Kind, find func(context.Context, []byte) [][]byte) {
	for {
		query, err := kind.ReadQuery(wire)
		if errors.Is(err, format.ErrMalformed) {
			d.stopFor(err)
		}
		if err != nil || !d.beginWork() {
			return // If the wire has broken, the reader of segments says so.
		}
		matches := find(d.ctx, query)
		d.working.Done()
		if lookup.WriteReply(wire, matches) != nil {
			return
		}
	}
}

func (s *lookupServer) findShortHashes(ctx context.Context, query []byte) [][]byte {
	var hashes []Tag
	for entry := range slices.Chunk(query, lookup.ShortHashes.EntrySize) {
		hashes = append(hashes, Tag(binary.BigEndian.Uint32(entry)))
	}
	matches := make([][]byte, len(hashes))
	for i, match := range s.sources.Find(ctx, hashes) {
		if match.Shelf != nil {
			s.found.add(match)
			matches[i] = append([]byte{byte(match.Holder)}, lookup.DigestCheck(match.Digest[:])...)
		}
	}
	return matches
}

func (s *lookupServer) findMinHashes(_ context.Context, query []byte) (matches [][]byte) {
	block, digest := make([]byte, BlockSize), make([]Digest, 1)
	for entry := range slices.Chunk(query, lookup.MinHashes.EntrySize) {
		match := s.sources.FindLike(Outline{binary.BigEndian.Uint32(entry), binary.BigEndian.Uint32(entry[4:])})
		if match.Shelf == nil || match.Shelf.Read(match.Block, block, digest) != nil {
			matches = append(matches, nil)
			continue
		}
		match.Digest = digest[0]
		s.patchable.add(match)
		matches = append(matches, lookup.AppendLineChecks([]byte{byte(match.Holder)}, block))
	}
	return matches
}

// read fills a piece with the blocks of its matches. It clears the digest of each block that is no longer there.
func (s *lookupServer) read(p piece) {
	log := &s.found
	if p.Op == format.OpPatched {
		log = &s.patchable
	}
	matches := make([]Holding, p.Blocks())
	for i := range matches {
		matches[i] = log.at(p.From + int64(i))
	}
	// Blocks that lie together in one dedup source are read together.
	for first := 0; first < len(matches); {
		source, block := matches[first].Shelf, matches[first].Block
		end := first + 1
		for end < len(matches) && matches[end].Shelf == source && matches[end].Block == block+int64(end-first) {
			end++
		}
		if source != nil {
			for _, i := range source.Read(block, p.data[first*BlockSize:end*BlockSize], p.digests[first:end]) {
				p.digests[first+i] = Digest{}
			}
		}
		first = end
	}
	for i, match := range matches {
		if p.digests[i] != match.Digest {
			p.digests[i] = Digest{}
		}
	}
}
