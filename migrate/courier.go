package migrate

import (
	"context"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/jobs"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/preflight"
	"handoff/migrate/internal/presend"
	"handoff/storage"
)

// Why a guest cannot be read now.
var (
	ErrNotRunning = presend.ErrNotRunning
	ErrMigrating  = presend.ErrMigrating
)

// A Courier is a command's client for one peer. It checks, estimates and moves guests, and sends data ahead of a
// handoff. Only Move needs the daemon on this host.
type Courier struct {
	Options
	Settings *config.Config
	Peer     string
	// Bandwidth caps it, in bytes a second, unless it is 0.
	Bandwidth int64
	// IgnoresSettings exempts it from the bandwidth that is configured for the host and for the peer.
	IgnoresSettings bool
	// Progress, if not nil, is called a few times a second.
	Progress func(control.Moment)
}

// A Receipt says what Push or Warm has sent.
type Receipt struct {
	// Input is the bytes that were read, and Sent is what they were reduced to on the link.
	Input, Sent int64
	Warning     string
}

func (c Courier) sender(ctx context.Context) presend.Sender {
	host := local.NewHost(ctx, local.Options(c.Options), c.Settings)
	return presend.Sender{
		Host: host, Peer: c.Peer, Bandwidth: c.Bandwidth, IgnoresSettings: c.IgnoresSettings, Progress: c.Progress,
	}
}

// Greet returns the peer's release of Handoff, if its libvirtd answers too.
func (c Courier) Greet(ctx context.Context) (string, error) { return c.sender(ctx).Greet(ctx) }

// Push gives the peer a base, or the rest of one that an earlier push began.
func (c Courier) Push(ctx context.Context, base storage.Base) (Receipt, error) {
	receipt, err := c.sender(ctx).Push(ctx, base)
	return Receipt(receipt), err
}

// Warm brings the peer's cache of a running guest up to date, without pausing the guest.
func (c Courier) Warm(ctx context.Context, domain string) (Receipt, error) {
	receipt, err := c.sender(ctx).Warm(ctx, domain)
	return Receipt(receipt), err
}

// Check says what would keep a running guest from moving. It changes nothing on either host.
func (c Courier) Check(ctx context.Context, domain string, way control.Way) (control.Check, error) {
	return preflight.Check(ctx, c.sender(ctx).Host, c.Peer, domain, way)
}

// Estimate predicts a handoff. It asks the peer about the guest's blocks, and sends none of them.
func (c Courier) Estimate(ctx context.Context, domain string) (control.Estimate, error) {
	return c.sender(ctx).Estimate(ctx, domain)
}

// EstimateMove is Estimate, but like Move it also takes a guest that is shut off.
func (c Courier) EstimateMove(ctx context.Context, domain string) (control.Estimate, error) {
	return c.sender(ctx).EstimateMove(ctx, domain)
}

// Move has this host's daemon check a guest, and move it in the cheapest way. The end of ctx aborts that,
// unless it is too late.
func (c Courier) Move(ctx context.Context, domain string, keepSource bool) control.Move {
	order := control.JobOrder{
		ID: jobs.NewID(), Batch: jobs.NewID(), Kind: control.MoveKind, Name: domain, Peer: c.Peer,
		KeepsSource: keepSource,
	}
	ended, _ := c.RunJobs(ctx, []control.JobOrder{order}, func([]control.Job) {}) // A move has its error in it.
	return *ended[0].Move
}
