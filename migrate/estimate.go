package migrate

import (
	"context"
	"crypto/rand"
	"io"
	"time"

	"handoff/adapt"
	"handoff/internal/control"
	"handoff/reduce"
	"handoff/storage"
)

const (
	// Of a larger guest only a part is reduced, in pieces spread over all of it.
	mostSampled = 4 << 30
	samplePiece = 16 << 20

	probeSettles, probeLasts = time.Second, 1500 * time.Millisecond
	// A guest is watched for about as long as a last pass takes.
	watchFor = time.Second

	// From the benchmark: libvirt's own work before data flows, and its round trips.
	setUp, setUpTrips = 1200 * time.Millisecond, 8
	// framing is what TLS, TCP and acknowledgements add to each byte.
	framing = 1.06
)

// quickMode finds the same similar blocks as the slow modes do, in a tenth of their time.
var quickMode = reduce.Mode{Delta: reduce.Similar, Codec: reduce.Zstd, Level: 2}

// Estimate predicts a handoff. It sends the peer nothing of the guest.
func (c Courier) Estimate(ctx context.Context, domain string) (estimate control.Estimate, err error) {
	err = c.visitGuest(ctx, domain, func(ctx context.Context, e *errand, g *liveGuest) error {
		roundTrip, bandwidth, err := e.probe(ctx)
		if err != nil {
			return err
		}
		r, err := e.rehearse(ctx, g)
		if err != nil {
			return err
		}
		controller := adapt.NewController(c.Settings.Profile, c.Settings.Mode.Policy, c.Settings.Cores)
		forecast := controller.Forecast(quickMode, r.work, bandwidth)
		onLink := func(bytes int64) time.Duration {
			return time.Duration(forecast.Shrink * float64(bytes) / bandwidth * float64(time.Second))
		}
		downtime := onLink(r.lastChanges) + switchover + roundTrip
		total := setUp + setUpTrips*roundTrip + max(forecast.Time, r.reading) + onLink(r.changes) + downtime
		estimate = control.Estimate{
			Domain: g.ask.Name, Peer: c.Peer, Bytes: int64(framing * forecast.Shrink * float64(r.work.Packed+r.changes+r.lastChanges)),
			Seconds: total.Seconds(), DowntimeSeconds: downtime.Seconds(),
			Mode: forecast.Mode.String(), Bandwidth: 8 * bandwidth, RoundTripSeconds: roundTrip.Seconds(),
		}
		if len(g.ram) == 0 {
			estimate.Warning = memoryNotFound
		}
		return nil
	})
	return estimate, err
}

// probe fills the link with noise, and returns its bandwidth in bytes a second.
func (e *errand) probe(ctx context.Context) (roundTrip time.Duration, bandwidth float64, err error) {
	if _, err := e.channel.greet(ctx); err != nil {
		return 0, 0, err
	}
	roundTrip = e.channel.roundTrip
	noise := make([]byte, 32<<10)
	rand.Read(noise)
	e.stream.Tune(reduce.Tuning{SegmentSize: int64(len(noise)), Queue: int64(len(noise))})
	sendFor := func(span time.Duration) (delivered int64, at time.Time) {
		for end := time.Now().Add(span); err == nil && time.Now().Before(end); {
			err = e.stream.Opaque(memorySpace, noise)
		}
		delivered, _ = e.channel.session.BulkUsage()
		return delivered, time.Now()
	}
	before, from := sendFor(probeSettles + 4*roundTrip)
	after, to := sendFor(probeLasts)
	return roundTrip, float64(max(after-before, 1)) / to.Sub(from).Seconds(), err
}

// A rehearsal is a handoff in quickMode that goes nowhere.
type rehearsal struct {
	work reduce.ModeStats
	// reading is how long it takes to get through a guest with nothing new in it.
	reading time.Duration
	// In reduced bytes: what changed during the first pass, and in a moment after that.
	changes, lastChanges int64
}

func (e *errand) rehearse(ctx context.Context, g *liveGuest) (r rehearsal, err error) {
	spill, err := storage.Scratch(e.StateDir)
	if err != nil {
		return r, err
	}
	defer spill.Close()
	scale := g.size()/mostSampled + 1
	tuning := reduce.Tuning{Mode: quickMode, SegmentSize: 1 << 20}
	_, err = reduce.Archive{Common: e.stream.common, Spill: spill}.Pack(ctx, io.Discard, e.settings.cores, tuning, func(encoder *reduce.Encoder) error {
		pass := func(read func(writeFunc) error, write writeFunc) (work reduce.ModeStats) {
			before := encoder.Stats().Total()
			if err == nil {
				err = read(func(space reduce.Space, offset int64, data []byte) error {
					if offset/samplePiece%scale != 0 {
						return nil
					}
					return write(space, offset, data)
				})
			}
			if err == nil {
				err = encoder.Sync()
			}
			return work.Plus(scale, encoder.Stats().Total().Plus(-1, before))
		}
		r.work = pass(g.read, encoder.Write)
		began := time.Now()
		r.changes = pass(g.read, encoder.Hint).Packed
		r.reading = time.Duration(scale) * time.Since(began)
		time.Sleep(watchFor - time.Since(began))
		r.lastChanges = pass(g.readMemory, encoder.Hint).Packed
		return err
	})
	return r, err
}

func (g *liveGuest) size() int64 {
	size := g.memorySize
	for _, file := range g.files {
		if info, err := storage.Inspect(storage.Layer{Path: file.Path, Format: storage.Raw}); err == nil && storage.IsDevice(file.Path) {
			size += info.Size
		} else {
			size += info.Allocated
		}
	}
	return size
}
