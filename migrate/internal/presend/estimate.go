package presend

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"slices"
	"time"

	"handoff/adapt"
	"handoff/internal/control"
	"handoff/internal/link"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/pipeline"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/qemuproc"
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

// Estimate predicts a handoff. It looks the guest's blocks up at the peer, and sends none of them.
func (s Sender) Estimate(ctx context.Context, domain string) (control.Estimate, error) {
	return s.findAndEstimate(ctx, domain, false)
}

// EstimateMove is Estimate, but also takes a guest that is shut off.
func (s Sender) EstimateMove(ctx context.Context, domain string) (control.Estimate, error) {
	return s.findAndEstimate(ctx, domain, true)
}

// EstimateDisks is EstimateMove for some disks alone, each with all of its backing files.
func (s Sender) EstimateDisks(
	ctx context.Context, domain string, targets []string,
) (estimate control.Estimate, err error) {
	guest, err := findGuest(ctx, s.Host, domain, true)
	if err != nil {
		return estimate, err
	}
	guest.isStopped, guest.memory, guest.takesAllFiles = true, qemuproc.Memory{}, true
	isLeftOut := func(disk domxml.Disk) bool { return !slices.Contains(targets, disk.Target) }
	guest.definition.Disks = slices.DeleteFunc(guest.definition.Disks, isLeftOut)
	err = s.withGuest(ctx, guest, true, func(ctx context.Context, session *session) (err error) {
		if len(guest.leftOut) > 0 {
			return errors.New(guest.leftOut[0])
		}
		estimate, err = session.estimate(ctx, guest)
		return err
	})
	return estimate, err
}

// EstimateMemory is EstimateMove without the disks.
func (s Sender) EstimateMemory(ctx context.Context, domain string) (estimate control.Estimate, err error) {
	guest, err := findGuest(ctx, s.Host, domain, true)
	if err != nil {
		return estimate, err
	}
	guest.definition.Disks = nil
	return s.estimateFound(ctx, guest)
}

func (s Sender) findAndEstimate(
	ctx context.Context, domain string, orStopped bool,
) (estimate control.Estimate, err error) {
	guest, err := findGuest(ctx, s.Host, domain, orStopped)
	if err != nil {
		return estimate, err
	}
	return s.estimateFound(ctx, guest)
}

func (s Sender) estimateFound(ctx context.Context, guest *liveGuest) (estimate control.Estimate, err error) {
	err = s.withGuest(ctx, guest, true, func(ctx context.Context, session *session) (err error) {
		estimate, err = session.estimate(ctx, guest)
		return err
	})
	return estimate, err
}

func (s *session) estimate(ctx context.Context, guest *liveGuest) (control.Estimate, error) {
	s.client.Session.SetPriority(link.Ordinary) // It measures what a handoff would get of the link.
	endWatch := func() int64 { return 0 }
	if !guest.isStopped {
		endWatch = watchFreeMemory(ctx, s.Host.Guests(), guest.definition)
	}
	bandwidth, err := s.measureLink(ctx)
	free := endWatch()
	if err != nil {
		return control.Estimate{}, err
	}
	trial, err := s.dryRun(ctx, guest)
	if err != nil {
		return control.Estimate{}, err
	}
	estimate := s.forecast(trial, bandwidth)
	estimate.Domain = guest.definition.Name
	advised := pipeline.Case{Domain: estimate.Domain, Stats: trial.stats, Bytes: estimate.Bytes}
	switch {
	case guest.isStopped:
		estimate.DowntimeSeconds = 0
	case len(guest.memory.Blocks) == 0:
		estimate.Warning = memoryNotFound
	default:
		zeroes := guest.definition.Memory - trial.memoryData
		advised.Freed = float64(free-zeroes) / float64(max(trial.firstPass.Bytes, 1))
	}
	estimate.Advice = s.encoder.Advise(advised)
	return estimate, nil
}

// forecast scales a dry run to the mode that the link would get.
func (s *session) forecast(trial dryRun, bandwidth float64) control.Estimate {
	settings, roundTrip := s.Host.Settings(), s.client.RoundTrip
	controller := adapt.NewController(settings.Profile, pipeline.PolicyFor(settings, s.client, s.reply), settings.Cores)
	forecast := controller.Forecast(quickMode, trial.firstPass, bandwidth)
	onLink := func(bytes int64) time.Duration {
		return time.Duration(forecast.Shrink * float64(bytes) / bandwidth * float64(time.Second))
	}
	downtime := onLink(trial.lastChanges) + pipeline.SwitchoverTime + roundTrip
	total := setUp + setUpTrips*roundTrip + max(forecast.Time, trial.reading) + onLink(trial.changes) + downtime
	packed := trial.firstPass.Packed + trial.changes + trial.lastChanges
	bytes := framing * (forecast.Shrink*float64(packed) + float64(trial.lookups))
	return control.Estimate{
		Peer: s.Peer, Bytes: int64(bytes), Seconds: total.Seconds(), DowntimeSeconds: downtime.Seconds(),
		Mode: forecast.Mode.String(), Bandwidth: 8 * bandwidth, RoundTripSeconds: roundTrip.Seconds(),
	}
}

// measureLink fills the link with noise, and returns its bandwidth in bytes a second.
func (s *session) measureLink(ctx context.Context) (bandwidth float64, err error) {
	if err := s.client.MeasureRoundTrip(ctx); err != nil {
		return 0, err
	}
	noise := make([]byte, 32<<10)
	rand.Read(noise)
	s.encoder.StopAsking() // Lookups are left to the dry run.
	s.encoder.Tune(reduce.Tuning{SegmentSize: int64(len(noise)), Queue: int64(len(noise))})
	before, err := s.sendFor(probeSettles+4*s.client.RoundTrip, noise)
	if err != nil {
		return 0, err
	}
	began := time.Now()
	after, err := s.sendFor(probeLasts, noise)
	return float64(max(after-before, 1)) / time.Since(began).Seconds(), err
}

// sendFor returns how much the session has delivered by the end.
func (s *session) sendFor(span time.Duration, noise []byte) (delivered int64, err error) {
	for end := time.Now().Add(span); time.Now().Before(end); {
		if err := s.encoder.Opaque(protocol.MemorySpace, noise); err != nil {
			return 0, err
		}
	}
	delivered, _ = s.client.Session.BulkUsage()
	return delivered, nil
}

// A dryRun is a handoff in quickMode that goes nowhere.
type dryRun struct {
	firstPass reduce.ModeStats
	// stats are those of the first pass, as far as it was sampled.
	stats reduce.Stats
	// lookups and memoryData are its bytes of lookups, and of memory that is not zeroes.
	lookups, memoryData int64
	// reading is how long it takes to get through a guest with nothing new in it.
	reading time.Duration
	// In reduced bytes: what changed during the first pass, and in a moment after that.
	changes, lastChanges int64
}

func (s *session) dryRun(ctx context.Context, guest *liveGuest) (trial dryRun, err error) {
	historyFile, err := storage.Scratch(s.Host.StateDir)
	if err != nil {
		return trial, err
	}
	defer historyFile.Close()
	archive := reduce.Archive{Common: s.encoder.Common, Spill: historyFile}
	if guest.takesAllFiles {
		archive.Questions = nil // A replica is not reduced against the guest's cache, or the disks that it has left.
	}
	tuning := reduce.Tuning{Mode: quickMode, SegmentSize: 1 << 20}
	cores := s.Host.Settings().Compressors
	_, err = archive.Pack(ctx, io.Discard, cores, tuning, func(encoder *reduce.Encoder) (err error) {
		trial, err = sampler{encoder, guest.size()/mostSampled + 1}.threePasses(guest)
		return err
	})
	return trial, err
}

// A sampler reduces one piece of a guest in so many, and scales the result up.
type sampler struct {
	encoder *reduce.Encoder
	oneIn   int64
}

func (s sampler) threePasses(guest *liveGuest) (trial dryRun, err error) {
	trial.firstPass, err = s.pass(guest.read, func(space reduce.Space, offset int64, data []byte) error {
		if space == protocol.MemorySpace {
			trial.memoryData += s.oneIn * int64(qemuproc.DataIn(data))
		}
		return s.encoder.Write(space, offset, data)
	})
	if err != nil {
		return trial, err
	}
	trial.stats = s.encoder.Stats()
	trial.lookups = s.oneIn * trial.stats.Asked
	began := time.Now()
	second, err := s.pass(guest.read, s.encoder.Hint)
	if err != nil {
		return trial, err
	}
	trial.changes = second.Packed
	trial.reading = time.Duration(s.oneIn) * time.Since(began)
	time.Sleep(watchFor - time.Since(began))
	last, err := s.pass(guest.readMemory, s.encoder.Hint)
	trial.lastChanges = last.Packed
	return trial, err
}

func (s sampler) pass(read func(writeFunc) error, write writeFunc) (work reduce.ModeStats, err error) {
	before := s.encoder.Stats().Total()
	err = read(func(space reduce.Space, offset int64, data []byte) error {
		if offset/samplePiece%s.oneIn != 0 {
			return nil
		}
		return write(space, offset, data)
	})
	if err != nil {
		return work, err
	}
	if err := s.encoder.Sync(); err != nil {
		return work, err
	}
	sampled := s.encoder.Stats().Total().Plus(-1, before)
	return work.Plus(s.oneIn, sampled), nil
}
