package pipeline

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"handoff/adapt"
	"handoff/internal/control"
	"handoff/internal/link"
	"handoff/internal/syncx"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/progress"
	"handoff/migrate/internal/protocol"
	"handoff/reduce"
	"handoff/storage"
)

const (
	// SwitchoverTime is how much longer a guest is paused than its last pass takes:
	// the queue, QEMU's devices, and Finish.
	SwitchoverTime = 350 * time.Millisecond
	// localRoundTrip leaves a busy peer on the same network some time to answer.
	localRoundTrip = 20 * time.Millisecond
)

// A Sender is an encoder on a session, with the controller that tunes it.
type Sender struct {
	*reduce.Encoder
	// Common is what it shares with the Receiver. The last of its bases is the inventory of the
	// peer's cache, which is empty if the peer takes lookups.
	Common reduce.Common
	// Ready is set once that inventory has come. Nothing may be written before.
	Ready *syncx.Latch
	Began time.Time
	// FillsCache means that every block is to be kept there, however fast the link is.
	FillsCache bool

	meter            *progress.Meter
	session          *link.Session
	peer             string
	catalog          *storage.Catalog
	agreed           []storage.ContentID
	peerTakesLookups bool
	sample           newBlockSample
	controller       *adapt.Controller
	inventory        *storage.Inventory
	history          *historyFile
	used             modeTally
}

// NewSender takes the reply to a DedupOffer. Origins says which of the reply's bases each space started as.
func NewSender(
	ctx context.Context, host *local.Host, settings *local.Settings,
	client *protocol.Client, agreed protocol.Reply, origins map[reduce.Space]int,
) (*Sender, error) {
	if agreed.HistoryBlocks < 1 || agreed.HistoryBlocks > reduce.LargestHistory || len(agreed.Bases) > maxBases {
		return nil, errors.New("the peer's history or bases are out of range")
	}
	history, err := openHistoryFile(host.StateDir)
	if err != nil {
		return nil, err
	}
	s := &Sender{
		Ready:            syncx.NewLatch(),
		Began:            time.Now(),
		meter:            progress.NewMeter(),
		session:          client.Session,
		peer:             client.Peer,
		catalog:          host.Catalog,
		agreed:           agreed.Bases,
		peerTakesLookups: client.Extensions.Has(protocol.Lookups),
		inventory:        &storage.Inventory{},
		history:          history,
	}
	wire, lookups := wireOf(s.session, agreed.DedupSources)
	s.Common = reduce.Common{
		Bases:         append(openBases(host.Catalog, agreed.Bases), s.inventory),
		HistoryBlocks: agreed.HistoryBlocks,
		Origins:       origins,
		Questions:     lookups,
		Sending:       s.sample.add,
		Confirmed:     s.meter.Confirm,
		TakesXXH64:    client.Extensions.Has(protocol.XXH64),
	}
	policy := PolicyFor(settings, client, agreed)
	policy.Distant = client.RoundTrip > localRoundTrip
	s.controller = adapt.NewController(settings.Profile, policy, settings.Compressors.Count())
	firstTuning := s.controller.Tuning(adapt.Bulk, 0)
	s.Encoder = reduce.NewEncoder(ctx, wire, s.Common, history, settings.Compressors, firstTuning)
	return s, nil
}

// PolicyFor narrows the settings' policy to what a peer can decode.
func PolicyFor(settings *local.Settings, client *protocol.Client, agreed protocol.Reply) adapt.Policy {
	policy := settings.Mode.Policy
	policy.Budget = settings.Budget()
	if client.Extensions.Has(protocol.TPAQ) {
		policy.Decoders = max(1, agreed.Decoders)
	} else if policy.Pinned != nil && policy.Pinned.Codec == reduce.TPAQ {
		policy.Pinned = nil
	}
	return policy
}

// Run returns once the session has ended.
func (s *Sender) Run() error {
	if !s.peerTakesLookups {
		if err := s.inventory.Load(s.session.Lane(link.Bulk)); err != nil {
			return err
		}
	}
	s.Ready.Set()
	return s.Encoder.Run()
}

// Serve runs the sender while use writes to it. It then closes the sender and its client.
func (s *Sender) Serve(client *protocol.Client, use func() error) error {
	defer s.Close()
	var encoding sync.WaitGroup
	defer encoding.Wait()
	defer client.Close()
	encoding.Go(func() {
		err := s.Run()
		if client.Session.Context().Err() == nil {
			client.Fail(err)
		}
	})
	err := s.Ready.Wait(client.Context())
	if err == nil {
		err = use()
	}
	if err != nil {
		return client.Explain(err)
	}
	return nil
}

// Close may be called once Run has returned, and nobody writes.
func (s *Sender) Close() {
	closeBases(s.Common.Bases)
	s.history.Close()
}

// SharedBases returns the bases that both hosts have. It leaves out the peer's cache.
func (s *Sender) SharedBases() []reduce.Base {
	return slices.Clip(s.Common.Bases[:len(s.Common.Bases)-1])
}

// Adapt gives the controller a sample, and the encoder the controller's answer.
func (s *Sender) Adapt(stage adapt.Stage, slack time.Duration) control.Moment {
	stats := s.Stats()
	delivered, busy := s.session.BulkUsage()
	coresBusy, _ := s.Load()
	path := s.session.Path()
	sample := adapt.Sample{
		Elapsed: time.Since(s.Began), Work: stats.Modes,
		Delivered: delivered, LinkBusy: busy, IdleCPU: idleCPU(), Backlogged: coresBusy,
		Capacity: path.Capacity, LinkStarved: path.IsStarved,
	}
	s.controller.Observe(sample)
	tuning := s.controller.Tuning(stage, slack)
	tuning.SkipHistory = tuning.SkipHistory && !s.FillsCache
	tuning.SkipBases = len(s.SharedBases()) == 0 && s.inventory.IsEmpty() && s.Common.Questions == nil
	estimate := s.controller.Estimate()
	s.Tune(tuning)
	return control.Moment{
		Mode:       s.used.busiest(stats.Modes, tuning.Mode).String(),
		InputBytes: stats.Input, DataBytes: stats.Input - stats.Zero, SentBytes: delivered,
		LinkBusySeconds: busy.Seconds(),
		Bandwidth:       8 * estimate.Bandwidth, Cores: estimate.Cores, P: estimate.P, R: estimate.R,
		BurstBandwidth: 8 * sample.Capacity, LinkStarved: sample.LinkStarved, Backlogged: sample.Backlogged,
		IdleCPUSeconds: sample.IdleCPU.Seconds(),
	}
}

// AdaptDuring runs the controller for as long as use takes, for data that has no pause to come.
// It passes on each of the controller's measurements.
func (s *Sender) AdaptDuring(ctx context.Context, measured func(control.Moment), use func() error) error {
	var tuning sync.WaitGroup
	defer tuning.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	tuning.Go(func() {
		_ = syncx.Every(ctx, adapt.SampleEvery, nil, func() error { // The function never fails.
			measured(s.Adapt(adapt.Bulk, 0))
			return nil
		})
	})
	return use()
}

// idleCPU returns how long the CPUs that this process may run on have been idle. Where that
// cannot be read it returns 0, and the controller goes by what each compressor gets.
func idleCPU() time.Duration {
	var allowed unix.CPUSet
	proc, err := procfs.NewDefaultFS()
	if err != nil || unix.SchedGetaffinity(0, &allowed) != nil {
		return 0
	}
	stat, err := proc.Stat()
	if err != nil {
		return 0
	}
	var seconds float64
	for number, cpu := range stat.CPU {
		if allowed.IsSet(int(number)) {
			seconds += cpu.Idle + cpu.Iowait
		}
	}
	return time.Duration(seconds * float64(time.Second))
}
