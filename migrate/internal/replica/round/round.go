package round

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"handoff/internal/fault"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/sums"
	"handoff/storage"
)

const (
	// So many chunks' sums are fetched ahead of a capture, which must not wait for them.
	chunksAhead = 16 << 10
	// A round fails after so many passes in which the guest's files have changed under the capture.
	mostUnsteadyPasses = 5
)

// A round takes a replica to a new point.
type round struct {
	peer
	guest guest
	disks []*diskPass
	// spoolDir and spoolLimit are for each capture's spool.
	spoolDir   string
	spoolLimit int64
	// verifies has the first pass compare everything.
	verifies bool
	// quiesces has the guest frozen for each capture that may become a point.
	quiesces bool
	report   func(standing)

	standing    standing
	differences differences
	// point is the ID of the one that it has made or confirmed.
	point string
}

// A standing is how far a round has come.
type standing struct {
	// read is the data that all passes have read. The next two are of the present pass.
	read, done, left int64
	// behind is "" unless the passes do not get shorter.
	behind string
}

// A passResult is what one pass has done.
type passResult struct {
	// last is its latest capture.
	last     *capture
	captures int
	read     int64
	took     time.Duration
	// hasCompared means that its size says nothing of how fast the guest writes.
	hasCompared bool
}

// run returns the point's instant, and any warning.
func (r *round) run(ctx context.Context, peerFiles map[string]string) (instant time.Time, warning string, err error) {
	var before passResult
	for unsteady := 0; unsteady < mostUnsteadyPasses; {
		pass, err := r.pass(ctx)
		if err != nil {
			return instant, "", err
		}
		isOneInstant := pass.captures == 1 || pass.last.isLasting
		if isOneInstant && pass.last.files != nil {
			reply, err := r.commit(ctx, pass.last, peerFiles)
			r.point = reply.Replica.Point
			return pass.last.instant, warningOf(pass.last, reply), err
		}
		if isOneInstant {
			unsteady++
		}
		r.standing.behind = judgePace(before, pass)
		before = pass
	}
	return instant, "", errors.New("the guest's definition, NVRAM or TPM state changes at every capture")
}

func warningOf(point *capture, reply protocol.Reply) string {
	if point.freezeErr == nil {
		return reply.Warning
	}
	warning := "the point is not quiesced: " + point.freezeErr.Error()
	if reply.Warning != "" {
		warning += "; " + reply.Warning
	}
	return warning
}

// judgePace takes two passes in a row. The second has what the guest wrote during the first.
func judgePace(first, second passResult) string {
	const shrinking = 0.9
	if first.hasCompared || first.read == 0 || float64(second.read) < shrinking*float64(first.read) {
		return ""
	}
	rate := func(bytes int64, took time.Duration) string {
		return humanize.Bytes(uint64(float64(bytes)/took.Seconds())) + "/s"
	}
	return fmt.Sprintf("the guest changes %s of its disks, and the link carries %s of that",
		rate(second.read, first.took), rate(second.read, second.took))
}

func (r *round) states() (states []protocol.DiskState) {
	for _, disk := range r.disks {
		states = append(states, disk.DiskState)
	}
	return states
}

func (r *round) pass(ctx context.Context) (result passResult, err error) {
	began := time.Now()
	record, hasRecord, err := r.guest.beginPass(ctx, r.states())
	if err != nil {
		return result, err
	}
	for i, disk := range r.disks {
		disk.hadRecord = hasRecord[i] && disk.CompareFrom == disk.Size
		if !hasRecord[i] {
			disk.DiskState = protocol.DiskState{Since: record}
		}
		if r.verifies {
			disk.CompareFrom = 0
		}
		disk.changesFrom, disk.compareStart = 0, disk.CompareFrom
		result.hasCompared = result.hasCompared || disk.CompareFrom < disk.Size
	}
	r.verifies, r.standing.done = false, 0
	r.publish(0)
	// From here on the replica may be written wherever these states allow it to differ.
	if err := r.keep(ctx); err != nil {
		return result, err
	}
	chunks := sums.Query{Level: sums.Chunks, Salt: rand.Uint64()}
	for isDone := false; !isDone; {
		if err := r.step(ctx, record, chunks, &result); err != nil {
			return result, err
		}
		isDone = !slices.ContainsFunc(r.disks, func(disk *diskPass) bool { return !disk.isDone() })
		if isDone {
			for _, disk := range r.disks {
				disk.Since = record
			}
		}
		if err := r.keep(ctx); err != nil {
			return result, err
		}
	}
	result.took = time.Since(began)
	return result, nil
}

func (r *round) keep(ctx context.Context) error {
	_, err := r.call(ctx, protocol.ReplicaRequest{Keep: &protocol.RoundKeep{States: r.states()}})
	return err
}

// step reads one capture, and sends it.
func (r *round) step(ctx context.Context, record string, chunks sums.Query, result *passResult) error {
	if err := r.fetchSums(ctx, chunks); err != nil {
		return err
	}
	spool, err := openSpool(r.spoolDir, len(r.disks), r.spoolLimit)
	if err != nil {
		return err
	}
	defer spool.close()
	reading := &reading{spool: spool, query: chunks, differences: &r.differences}
	order := captureOrder{record: record, states: r.states(), quiesces: r.quiesces && r.mayMakePoint(result)}
	err = r.guest.capture(ctx, order, func(taken *capture) error {
		reading.capture = taken
		return reading.readAll(r.disks)
	})
	if err != nil {
		return err
	}
	fault.Reach(fault.Spooled)
	result.last = reading.capture
	result.captures++
	result.read += reading.read
	r.standing.read += reading.read
	unsent := reading.read
	r.publish(unsent)
	return r.send(ctx, spool, func(bytes int64) {
		bytes = min(bytes, unsent)
		unsent -= bytes
		r.standing.done += bytes
		r.publish(unsent)
	})
}

// mayMakePoint reports whether the next capture could cover all of its pass.
func (r *round) mayMakePoint(pass *passResult) bool {
	lacksSums := func(disk *diskPass) bool {
		return disk.CompareFrom+int64(len(disk.peerSums))*sums.ChunkSize < disk.Size
	}
	return pass.captures == 0 && !slices.ContainsFunc(r.disks, lacksSums)
}

func (r *round) publish(spooled int64) {
	r.standing.left = spooled
	for _, disk := range r.disks {
		r.standing.left += disk.bytesLeft()
	}
	r.report(r.standing)
}

// fetchSums keeps those that the last capture did not get to. Nothing has been written where they lie.
func (r *round) fetchSums(ctx context.Context, query sums.Query) error {
	room := int64(chunksAhead)
	for i, disk := range r.disks {
		room -= int64(len(disk.peerSums))
		from := disk.CompareFrom + int64(len(disk.peerSums))*sums.ChunkSize
		length := min(room*sums.ChunkSize, disk.Size-from)
		if length <= 0 {
			continue
		}
		query.Extents = []storage.Extent{{Offset: from, Length: length}}
		fetched, err := r.sums(ctx, i, query)
		if err != nil {
			return err
		}
		disk.peerSums = append(disk.peerSums, fetched...)
		room -= int64(len(fetched))
	}
	return nil
}

func (r *round) commit(ctx context.Context, taken *capture, peerFiles map[string]string) (protocol.Reply, error) {
	commit := &protocol.RoundCommit{IsQuiesced: taken.isQuiesced}
	for _, name := range slices.Sorted(maps.Keys(taken.files)) {
		file := protocol.PointFile{Name: name, Digest: protocol.DigestOf(taken.files[name])}
		if file.Digest != peerFiles[name] {
			file.Content = protocol.Pack(taken.files[name])
		}
		commit.Files = append(commit.Files, file)
	}
	commit.AgeSeconds = time.Since(taken.instant).Seconds()
	return r.call(ctx, protocol.ReplicaRequest{Commit: commit})
}
