package reduce

import (
	"encoding/binary"
	"fmt"
	"time"
)

// A repairRequest asks for some of the blocks that one part of a segment takes from
// the decoder. The answer is a frame of just those blocks.
type repairRequest struct {
	Segment uint64
	Part    uint8
	Wanted  [maxDictionary / BlockSize / 8]uint8 // a bit for each such block, in order
}

func (r *repairRequest) want(i int)       { r.Wanted[i/8] |= 1 << (i % 8) }
func (r *repairRequest) wants(i int) bool { return r.Wanted[i/8]&(1<<(i%8)) != 0 }

func (e *Encoder) serveRepairs() error {
	for {
		var request repairRequest
		if err := binary.Read(e.wire.Repairs, binary.BigEndian, &request); err != nil {
			return err
		}
		blocks, err := e.inFlight.copyBased(&request)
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

// packRepair holds the core until the frame is copied, since the frame lies in the core's buffer.
func (e *Encoder) packRepair(blocks []byte) (encoded []byte, err error) {
	mode := Mode{Codec: Zstd, Level: 2}
	choose := func() demand { return demandOf(mode, 0, int64(len(blocks))) }
	err = e.cores.use(e.ctx, choose, func(c *core) error {
		f, err := c.pack(mode, nil, blocks)
		if err != nil {
			return err
		}
		encoded = f.appendTo(nil)
		return nil
	})
	return encoded, err
}

// A baseRead is a run of blocks to take from a base, and where they are to go.
type baseRead struct {
	record
	data    []byte
	digests []Digest
}

// readBases fills the runs. What the bases cannot vouch for comes from the encoder.
func (a *arrival) readBases(part uint8, reads []baseRead) error {
	d := a.decoder
	request := repairRequest{Segment: a.number, Part: part}
	first := 0
	var wanted []baseRead
	for _, r := range reads {
		if int(r.base) >= len(d.bases) {
			return fmt.Errorf("%w: no base %d", errMalformed, r.base)
		}
		for _, i := range d.bases[r.base].Read(r.from, r.data, r.digests) {
			request.want(first + i)
			wanted = append(wanted, r.block(i))
		}
		first += r.blocks()
	}
	return a.repair(&request, wanted)
}

func (r baseRead) block(i int) baseRead {
	return baseRead{data: r.data[i*BlockSize:][:BlockSize], digests: r.digests[i:]}
}

// repairOffers is for the blocks that come from the library.
func (a *arrival) repairOffers(isWanted func(Digest) bool) error {
	request := repairRequest{Segment: a.number, Part: forOffers}
	first := 0
	var wanted []baseRead
	for _, p := range a.pieces {
		if !p.takesOffers() {
			continue
		}
		for i, digest := range p.digests {
			if isWanted(digest) {
				request.want(first + i)
				wanted = append(wanted, p.block(i))
			}
		}
		first += p.blocks()
	}
	return a.repair(&request, wanted)
}

func (a *arrival) repair(request *repairRequest, wanted []baseRead) error {
	if len(wanted) == 0 {
		return nil
	}
	blocks, err := a.fetch(request)
	if err == nil && len(blocks) != len(wanted)*BlockSize {
		err = errMalformed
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

// fetch waits until the segment is the oldest. So only one asks at a time, and never after a failure.
func (a *arrival) fetch(request *repairRequest) ([]byte, error) {
	d := a.decoder
	defer func(began time.Time) { a.waited += time.Since(began) }(time.Now())
	if err := d.await(func() bool { return d.delivered == a.number }); err != nil {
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
