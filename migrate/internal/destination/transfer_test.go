package destination

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"handoff/internal/control"
	"handoff/migrate/commit"
	"handoff/migrate/internal/hosttest"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
)

// lockAsQEMU takes the lock that a QEMU has on an image that it writes to.
func lockAsQEMU(t *testing.T, path string) {
	file, err := os.Open(path)
	must(t, err)
	t.Cleanup(func() { file.Close() })
	must(t, unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK, Start: 101, Len: 1}))
}

// failures has ways for a handoff to fail, in the order of its phases. Each returns what the source is told.
var failures = []struct {
	name  string
	way   way
	cause func(*site) error
	words string
}{
	{"hello: libvirt is down", tunnelled, func(s *site) error {
		s.libvirt.SetDown(true)
		return s.try(helloRequest)
	}, "libvirtd is not running"},
	{"plan: libvirt is down", tunnelled, func(s *site) error {
		s.libvirt.SetDown(true)
		return s.try(s.planRequest())
	}, "libvirtd is not running"},
	{"plan: the ID is a path", tunnelled, func(s *site) error {
		s.id = "../in"
		return s.try(s.planRequest())
	}, "the plan is malformed"},
	{"plan: a disk is too large", tunnelled, func(s *site) error {
		s.request.Disks[0].Layers[0].Size = 1 << 50
		return s.try(s.planRequest())
	}, "over the limit"},
	{"plan: a guest that is shut off has a mirror", shutOff, func(s *site) error {
		s.request.Disks[0].Method = protocol.Mirrored
		return s.try(s.planRequest())
	}, "a mirror for a guest that is shut off"},

	{"prepare: an event script vetoes", tunnelled, func(s *site) error {
		s.mu.Lock()
		s.veto = errors.New("the script closed-for-repairs")
		s.mu.Unlock()
		s.plan()
		defer s.expectEvents(control.Start, control.Failure)
		return s.try(prepareRequest())
	}, "vetoed by the script closed-for-repairs"},
	{"prepare: the second disk's place has been taken", tunnelled, func(s *site) error {
		s.plan()
		dir := filepath.Dir(s.disks[1])
		must(s.t, os.Mkdir(dir, 0o700))
		must(s.t, os.WriteFile(s.disks[1], olderDisk, 0o600))
		err := s.try(prepareRequest())
		s.awaitSettled()
		s.expectFiles(map[string][]byte{s.disks[0]: olderDisk, dir: nil, s.disks[1]: olderDisk})
		must(s.t, os.RemoveAll(dir))
		return err
	}, "changed while the handoff was being planned"},
	{"prepare: libvirt refuses a tunnelled guest", tunnelled, func(s *site) error {
		s.libvirt.Refuse(rpc.PrepareTunnel, "unsupported machine type")
		s.plan()
		return s.try(prepareRequest())
	}, "unsupported machine type"},
	{"prepare: QEMU has a disk of another size", native, func(s *site) error {
		s.libvirt.Before(rpc.Prepare, func() error { return os.Truncate(s.disks[1], diskSize/2) })
		s.plan()
		return s.try(prepareRequest())
	}, "has 32768 bytes, and the guest's has 65536"},

	{"receiving: the last barrier comes first", tunnelled, func(s *site) error {
		s.prepare()
		s.barrier(protocol.AllSent)
		return s.failureAfterSync()
	}, "barriers are out of turn"},
	{"receiving: the mirrors are ready before they begin", native, func(s *site) error {
		s.prepare()
		s.barrier(protocol.MirrorsReady)
		return s.failureAfterSync()
	}, "barriers are out of turn"},
	{"receiving: data comes for no disk", tunnelled, func(s *site) error {
		s.prepare()
		must(s.t, s.encoder.Write(protocol.LayerSpace(2), 0, guestsDisk))
		return s.failureAfterSync()
	}, "data came for space 3"},
	{"receiving: data comes after the end", tunnelled, func(s *site) error {
		s.send()
		must(s.t, s.encoder.Write(protocol.LayerSpace(0), 0, olderDisk))
		return s.failureAfterSync()
	}, "data came after the end"},
	{"receiving: memory comes for a guest that is shut off", shutOff, func(s *site) error {
		s.prepare()
		must(s.t, s.encoder.Opaque(protocol.MemorySpace, guestsMemory))
		return s.failureAfterSync()
	}, errNoQEMU.Error()},
	{"receiving: QEMU dies", native, func(s *site) error {
		s.prepare()
		s.sendDisks()
		s.libvirt.KillQEMU()
		return s.failure()
	}, "the guest's QEMU has ended"},
	{"receiving: libvirt restarts", tunnelled, func(s *site) error {
		s.prepare()
		s.sendDisks()
		s.libvirt.SetDown(true)
		s.awaitProblem("libvirtd is not running")
		s.libvirt.SetDown(false)
		return s.failure()
	}, "libvirtd closed its connection"},

	{"finish: the memory is not what the source sent", tunnelled, func(s *site) error {
		s.send()
		request := s.finishRequest()
		request.Finish.Memory.CRC++
		return s.try(request)
	}, "the guest's memory left as"},
	{"finish: a disk's size is missing", shutOff, func(s *site) error {
		s.send()
		request := s.finishRequest()
		delete(request.Finish.Sizes, protocol.LayerSpace(1))
		return s.try(request)
	}, "disk vdb is not complete"},
	{"finish: the definition is of another domain", tunnelled, func(s *site) error {
		s.send()
		return s.try(s.finishStoring(strings.Replace(s.xml("current"), "9e1b", "0000", 1)))
	}, "is of another domain"},
	{"finish: the definition has a disk outside the allowed directories", tunnelled, func(s *site) error {
		s.send()
		outside := filepath.Join(s.t.TempDir(), "outside.img")
		return s.try(s.finishStoring(strings.Replace(s.xml("current"), s.disks[1], outside, 1)))
	}, "outside.img"},
	{"finish: another program has a disk", tunnelled, func(s *site) error {
		s.send()
		lockAsQEMU(s.t, s.disks[1])
		err := s.try(s.finishRequest())
		s.expectDomain(hosttest.ShutOff, s.formerXML)
		return err
	}, "another program has disk vdb"},
	{"finish: libvirt refuses", native, func(s *site) error {
		s.libvirt.Refuse(rpc.Finish, "load of migration failed")
		s.send()
		return s.try(s.finishRequest())
	}, "load of migration failed"},
	{"finish: libvirt refuses to define the guest", shutOff, func(s *site) error {
		s.send()
		s.libvirt.Refuse(hosttest.DefineXML, "no space left on device")
		return s.try(s.finishRequest())
	}, "no space left on device"},
}

// failureAfterSync sends what the encoder has, which the destination will refuse.
func (s *site) failureAfterSync() error {
	_ = s.encoder.Sync() // The session may end before this does.
	return s.failure()
}

func TestFailureIsReportedAndLeavesAllAsItWas(t *testing.T) {
	for _, failure := range failures {
		t.Run(failure.name, func(t *testing.T) {
			s := newSite(t, failure.way)
			expectFailure(t, failure.cause(s), failure.words)
			s.expectAsBefore()
		})
	}
}

func TestSourceThatHangsUpLeavesAllAsItWas(t *testing.T) {
	for name, reach := range map[string]func(*site){"after prepare": (*site).prepare, "before finish": (*site).send} {
		t.Run(name, func(t *testing.T) {
			eachWay(t, func(s *site) {
				reach(s)
				s.hangUp()
				s.expectAsBefore()
				s.expectEvents(control.Start, control.Failure)
			})
		})
	}
}

func TestPlanNamesEveryObstacle(t *testing.T) {
	s := newSite(t, tunnelled)
	s.request.Disks[0].Method = protocol.NotCopied
	s.disks[1] = filepath.Join(t.TempDir(), "outside.img")
	obstacles := s.mustCall(s.planRequest()).Obstacles
	if len(obstacles) != 2 {
		t.Fatalf("the obstacles are %q", obstacles)
	}
	expectFailure(t, errors.New(obstacles[0]), "would be left behind")
	expectFailure(t, errors.New(obstacles[1]), "outside.img) is refused")
	s.expectAsBefore()
}

func TestGuestThatRunsHereIsRefused(t *testing.T) {
	for name, request := range map[string]func(*site) protocol.Request{
		"at plan": (*site).planRequest,
		"at prepare": func(s *site) protocol.Request {
			s.plan()
			return prepareRequest()
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, tunnelled)
			next := request(s)
			s.libvirt.Create(s.formerXML)
			expectFailure(t, s.try(next), errAlreadyHere.Error())
			s.awaitSettled()
			s.expectOlderFiles()
			s.expectDomain(hosttest.Running, s.formerXML)
		})
	}
}

func TestNextTryOfThePeerEndsItsEarlierOne(t *testing.T) {
	s := newSite(t, tunnelled)
	s.prepare()
	earlier := s.settlement()
	s.id = journal.NewID()
	s.dial()
	s.hold()
	if !earlier.Settled.IsSet() {
		t.Error("the earlier try is not settled")
	}
	s.mustCall(s.settleRequest(commit.Move))
	s.expectMoved()
}

func TestAbort(t *testing.T) {
	cause := errors.New("an operator has aborted it")
	t.Run("while data flows", func(t *testing.T) {
		eachWay(t, func(s *site) {
			s.prepare()
			s.sendDisks()
			must(s.t, s.settlement().Abort(cause))
			expectFailure(s.t, s.failure(), cause.Error())
			s.expectAsBefore()
		})
	})
	t.Run("once libvirt has stored the definition", func(t *testing.T) {
		s := newSite(t, shutOff)
		s.send()
		settlement := s.settlement()
		s.libvirt.Before(hosttest.IsPersistent, func() error {
			s.libvirt.Before(hosttest.IsPersistent, nil)
			s.expectDomain(hosttest.ShutOff, s.xml("current"))
			return settlement.Abort(cause)
		})
		expectFailure(t, s.try(s.finishRequest()), cause.Error())
		s.expectAsBefore()
	})
	t.Run("too late", func(t *testing.T) {
		s := newSite(t, tunnelled)
		s.hold()
		expectFailure(t, s.settlement().Abort(cause), "too late")
		s.mustCall(s.settleRequest(commit.Move))
		s.expectMoved()
	})
}
