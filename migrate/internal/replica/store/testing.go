package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"handoff/internal/control"
	"handoff/internal/owned"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/local"
	"handoff/storage"
)

// A test is a transient domain on overlays above one point. The replica's record has it from before its first file is
// made until its last is gone.
type test struct {
	control.ReplicaTest
	// Number is its point's.
	Number int `json:"number"`
}

const (
	// testsDirectory lies beside that of the replicas, since the hook lets no domain write to a file in that.
	testsDirectory = "handoff-tests"
	// testNetwork is the same for all tests, so that guests which need each other can be tested together.
	testNetwork = "handoff-test"
)

// usingTestNetwork keeps one test's end from destroying the network that another has just found.
var usingTestNetwork sync.Mutex

func (r *record) testDirectory(uuid string) string {
	return filepath.Join(filepath.Dir(filepath.Dir(r.Directory)), testsDirectory, uuid)
}

// isUnderTest reports whether a test's QEMU may read a point's layers, which must then stay as they are.
func (r *record) isUnderTest(p *point) bool { return r.Test != nil && p.Number <= r.Test.Number }

func (r *record) checkNoTest() error {
	if r.Test == nil {
		return nil
	}
	return fmt.Errorf("domain %q tests the replica; `handoff replica test %s --end` on that host ends it",
		r.Test.Domain, r.handle())
}

// pointAt returns the newest that is no later than a time, in the whole seconds that an operator sees.
func (r *record) pointAt(at time.Time) (*point, error) {
	if r.newest() == nil || r.Partial != nil {
		return nil, errNoPoint
	}
	for i, p := range slices.Backward(r.Points) {
		if !p.IsDropped && !p.Time.Truncate(time.Second).After(at) {
			return &r.Points[i], nil
		}
	}
	return nil, fmt.Errorf("the replica has no point that old; see `handoff replica points %s`", r.handle())
}

// StartTest starts a domain on the newest point that is no later than a time. It warns if that point is suspect.
func (s *Service) StartTest(ctx context.Context, uuid string, at time.Time) (warning string, err error) {
	r, release, err := s.take(ctx, uuid, func(error) {})
	defer release()
	if err != nil {
		return "", err
	}
	if err := s.clearStoppedTest(ctx, r); err != nil {
		return "", err
	}
	if err := cmp.Or(r.checkNoTest(), r.checkOwnBases()); err != nil {
		return "", err
	}
	// This finishes any merge that a crash has cut short.
	if _, err := r.tidy(ctx, func() error { return s.records.save(r) }); err != nil {
		return "", err
	}
	p, err := r.pointAt(at)
	if err != nil {
		return "", err
	}
	domain, err := r.planTest(p)
	if err != nil {
		return "", err
	}
	if err := checkRoom(r.Directory, 0); err != nil {
		return "", err
	}
	r.Test = &test{ReplicaTest: domain.described, Number: p.Number}
	if err := s.records.save(r); err != nil {
		return "", err
	}
	if err := domain.start(ctx); err != nil {
		return "", errors.Join(fmt.Errorf("start domain %q: %w", r.Test.Domain, err), s.endTest(ctx, r))
	}
	if p.IsSuspect {
		warning = suspicionOf(*p)
	}
	return warning, nil
}

// EndTest stops a replica's test, and removes all that it has written.
func (s *Service) EndTest(ctx context.Context, uuid string) error {
	r, release, err := s.takeDuringMove(ctx, uuid, func(error) {})
	defer release()
	if err != nil || r.Test == nil {
		return err
	}
	return s.endTest(ctx, r)
}

func (s *Service) endTest(ctx context.Context, r *record) error {
	err := virt.WithDomain(ctx, r.Test.UUID, func(conn *virt.Conn, domain *virt.Domain, _ virt.State) error {
		if domain != nil {
			if err := removeTestDomain(domain); err != nil {
				return err
			}
		}
		if r.Test.Network == "" {
			return nil
		}
		usingTestNetwork.Lock()
		defer usingTestNetwork.Unlock()
		_ = conn.DestroyUnusedNetwork(r.Test.Network) // It holds nothing, and goes with the next reboot.
		return nil
	})
	if err != nil {
		return err
	}
	dir := r.testDirectory(r.Test.UUID)
	if overlays, _ := filepath.Glob(filepath.Join(dir, "*")); slices.ContainsFunc(overlays, storage.InUse) {
		return fmt.Errorf("a QEMU still has a file in %s open", dir)
	}
	for _, path := range []string{dir, domxml.DefaultTPM(r.Test.UUID)} {
		if err := owned.Private(filepath.Dir(path)).Remove(r.Test.UUID); err != nil {
			return err
		}
	}
	r.Test = nil
	return s.records.save(r)
}

// removeTestDomain allows for an operator who has made it persistent.
func removeTestDomain(domain *virt.Domain) error {
	stored, err := domain.StoredXML()
	if err != nil {
		return err
	}
	state, err := domain.State()
	if err == nil && state != virt.Off {
		err = domain.Destroy()
	}
	if err == nil && stored != "" {
		err = domain.Undefine()
	}
	return err
}

// hasStoppedTest is true after a reboot too.
func hasStoppedTest(ctx context.Context, r *record) (isStopped bool, err error) {
	if r.Test == nil {
		return false, nil
	}
	err = virt.WithDomain(ctx, r.Test.UUID, func(_ *virt.Conn, domain *virt.Domain, _ virt.State) error {
		isStopped = domain == nil
		return nil
	})
	return isStopped, err
}

func (s *Service) clearStoppedTest(ctx context.Context, r *record) error {
	if isStopped, err := hasStoppedTest(ctx, r); !isStopped {
		return err
	}
	return s.endTest(ctx, r)
}

// SweepTests removes what is left of the tests whose domains have stopped. It leaves a replica that is busy for later.
func (s *Service) SweepTests(ctx context.Context) (err error) {
	all, _ := s.records.all() // The status lists the records that cannot be read.
	for _, r := range all {
		if r.Test != nil && s.host.HasLibvirt() {
			err = errors.Join(err, s.sweepTest(ctx, &r))
		}
	}
	return err
}

func (s *Service) sweepTest(ctx context.Context, listed *record) error {
	if isStopped, err := hasStoppedTest(ctx, listed); !isStopped {
		return err
	}
	release, isFree := s.host.Pushes.TakeIfFree(local.Push{Replica: listed.key()}, func() {})
	if !isFree {
		return nil
	}
	defer release()
	r, err := s.records.load(listed.key())
	if err != nil {
		return err
	}
	return s.clearStoppedTest(ctx, r)
}
