package reduce

import (
	"encoding/binary"
	"fmt"
	"time"

	"handoff/reduce/internal/codec"
	"handoff/reduce/internal/format"
)

// A repairRequest asks for some of the blocks that one part of a segment takes from
// the decoder. The reply is a frame of just those blocks.
type repairRequest struct {
	Segment uint64
	Part    uint8
	Wanted  [format.MaxDictionary / BlockSize / 8]uint8 // a bit for each such block, in order
}

func (r *repairRequest) want(i int)       { r.Wanted[i/8] |= 1 << (i % 8) }
func (r *repairRequest) wants(i int) bool { return r.Wanted[i/8]&(1<<(i%8)) != 0 }

func (e *Encoder) serveRepairs() error {
	for {
		var request repairRequest
		if err := binary.Read(e.wire.Repairs, binary.BigEndian, &request); err != nil {
			return err
		}
		blocks, err := e.inFlight.copyForRepair(&request)
		if err != nil {
			return err
		}
		encoded, err := e.packRepair(blocks)
		if err != nil {
			return err
		}
		e.meter.update(func(s *Stats) {
			s.Repaired += int64(len(blocks))
			s.Sent += int64(len(encoded))
		})
		if _, err := e.wire.Repairs.Write(encoded); err != nil {
			return err
		}
	}
}

// packRepair holds the compressor until the frame is copied, since the frame lies in its buffer.
func (e *Encoder) packRepair(blocks []byte) (encoded []byte, err error) {
	mode := Mode{Codec: Zstd, Level: 2}
	choose := func() codec.Demand { return codec.DemandOf(mode.Codec, mode.Level, 0, int64(len(blocks))) }
	err = e.cores.pool.Use(e.ctx, choose, func(c *codec.Compressor) error {
		f, err := packFrame(c, mode, nil, blocks)
		if err != nil {
			return err
		}
		encoded = f.appendTo(nil)
		return nil
	})
	return encoded, err
}

// readBases fills pieces from the bases. What the bases cannot vouch for comes from the encoder.
func (s *incomingSegment) readBases(part uint8, reads []piece) error {
	d := s.decoder
	request := repairRequest{Segment: s.number, Part: part}
	first := 0
	var wanted []piece
	for _, r := range reads {
		if int(r.Base) >= len(d.common.Bases) {
			return fmt.Errorf("%w: no base %d", format.ErrMalformed, r.Base)
		}
		for _, i := range d.common.Bases[r.Base].Read(r.From, r.data, r.digests) {
			request.want(first + i)
			wanted = append(wanted, r.block(i))
		}
		first += r.Blocks()
	}
	return s.repair(&request, wanted)
}

func (r piece) block(i int) piece {
	return piece{data: r.data[i*BlockSize:][:BlockSize], digests: r.digests[i:]}
}

// repairLookups has the encoder send those of the blocks found by lookups whose digests isWanted picks.
func (s *incomingSegment) repairLookups(isWanted func(Digest) bool) error {
	request := repairRequest{Segment: s.number, Part: forLookups}
	first := 0
	var wanted []piece
	for _, p := range s.pieces {
		if !p.IsFromLookup() {
			continue
		}
		for i, digest := range p.digests {
			if isWanted(digest) {
				request.want(first + i)
				wanted = append(wanted, p.block(i))
			}
		}
		first += p.Blocks()
	}
	return s.repair(&request, wanted)
}

func (s *incomingSegment) repair(request *repairRequest, wanted []piece) error {
	if len(wanted) == 0 {
		return nil
	}
	blocks, err := s.fetch(request)
	if err == nil && len(blocks) != len(wanted)*BlockSize {
		err = format.ErrMalformed
	}
	if err != nil {
		return fmt.Errorf("a base is damaged, and its blocks cannot be had otherwise: %w", err)
	}
	for i, r := range wanted {
		copy(r.data, blocks[i*BlockSize:])
		r.digests[0] = Sum(r.data)
	}
	return nil
}

// fetch waits until the segment is the oldest. So only one requests a repair at a time, and never after a failure.
func (s *incomingSegment) fetch(request *repairRequest) ([]byte, error) {
	d := s.decoder
	defer func(began time.Time) { s.waited += time.Since(began) }(time.Now())
	d.mu.Lock()
	err := d.await(func() bool { return d.delivered == s.number })
	d.mu.Unlock()
	if err != nil {
		return nil, err
	}
	if err := binary.Write(d.wire.Repairs, binary.BigEndian, request); err != nil {
		return nil, err
	}
	f, err := readFrame(d.wire.Repairs, new([]byte))
	if err != nil {
		return nil, err
	}
	return d.unpackers.unpack(d.ctx, f, nil, new([]byte))
}
