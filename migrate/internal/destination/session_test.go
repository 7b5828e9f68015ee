package destination

import (
	"bytes"
	"slices"
	"testing"

	"handoff/internal/control"
	"handoff/internal/release"
	"handoff/migrate/commit"
	"handoff/migrate/internal/hosttest"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
)

var (
	helloRequest       = protocol.Request{Hello: &struct{}{}}
	basesCopiedRequest = protocol.Request{BasesCopied: &struct{}{}}
	stillHeldRequest   = protocol.Request{StillHeld: &struct{}{}}
	presendRequest     = protocol.Request{Presend: &protocol.PresendRequest{
		UUID: uuid, Name: "g", DedupOffer: protocol.DedupOffer{HistoryBlocks: 256},
	}}
)

func TestRequestsInTheirOrderMoveTheGuest(t *testing.T) {
	eachWay(t, func(s *site) {
		t, service := s.t, s.service.Load()
		hello := s.mustCall(helloRequest)
		if hello.Release != release.Version() || !slices.Equal(hello.LibvirtFeatures, protocol.LibvirtFeatures) {
			t.Errorf("the reply to hello is %+v", hello)
		}

		s.plan()
		s.expectAsBefore()

		s.startEncoder(s.mustCall(prepareRequest()))
		if record := s.record(); record.State.Held || len(record.Replacements) != 2 || record.FormerXML != s.formerXML {
			t.Errorf("after prepare, the journal has %+v", record)
		}
		s.expectDomain(s.stateUnlessShutOff(hosttest.Incoming), s.formerXML)
		if status := s.settlement().Status(); status.Phase != control.Copying || status.Peer != "a" {
			t.Errorf("after prepare, the status is %+v", status)
		}
		if !service.Receiving(uuid) || !s.host.Guests().IsLocked(uuid) {
			t.Error("the handoff does not have the guest to itself")
		}

		s.mustCall(basesCopiedRequest)
		s.sendAll()
		s.mustCall(s.finishRequest())
		s.expectHeld()
		if s.way != shutOff {
			hosttest.Await(t, "QEMU has the memory", func() bool {
				return bytes.Equal(s.libvirt.Memory(), guestsMemory)
			})
		}
		s.mustCall(stillHeldRequest)

		if warning := s.mustCall(s.settleRequest(commit.Move)).Warning; warning != "" {
			t.Error(warning)
		}
		if len(service.Unsettled()) > 0 {
			t.Error("the source was answered before the handoff was settled")
		}
		s.expectMoved()
		if s.way == shutOff {
			s.expectEvents(control.Start, control.Completion)
		} else {
			s.expectEvents(control.Start, control.Switchover, control.Completion)
		}
	})
}

func TestHookLetsQEMUStartOnlyDuringPrepare(t *testing.T) {
	s := newSite(t, tunnelled)
	service := s.service.Load()
	s.libvirt.Before(rpc.PrepareTunnel, func() error {
		if !service.StartsQEMUOf(uuid) {
			t.Error("the hook would refuse the guest's QEMU")
		}
		if len(s.host.Journal().Load().Incoming) != 1 {
			t.Error("QEMU starts before the handoff is journalled")
		}
		return nil
	})
	s.prepare()
	if service.StartsQEMUOf(uuid) {
		t.Error("the hook would let another QEMU start")
	}
	s.hangUp()
	s.expectAsBefore()
}

func TestRequestOutOfTurnEndsTheSession(t *testing.T) {
	requests := map[string]func(*site) protocol.Request{
		"plan":    (*site).planRequest,
		"prepare": func(*site) protocol.Request { return prepareRequest() },
		"seeded":  func(*site) protocol.Request { return basesCopiedRequest },
		"finish":  (*site).finishRequest,
		"holding": func(*site) protocol.Request { return stillHeldRequest },
		"settle":  func(s *site) protocol.Request { return s.settleRequest(commit.Move) },
		"stock":   func(*site) protocol.Request { return presendRequest },
		"stocked": func(*site) protocol.Request { return protocol.Request{PresendDone: &protocol.PresendDone{}} },
		"unknown": func(*site) protocol.Request { return protocol.Request{} },
	}
	for _, stage := range []struct {
		name   string
		reach  func(*site)
		inTurn []string
	}{
		{"at first", func(*site) {}, []string{"plan", "settle", "stock"}},
		{"after plan", (*site).plan, []string{"plan", "prepare"}},
		{"after prepare", (*site).prepare, []string{"seeded", "finish"}},
		{"after finish", (*site).hold, []string{"holding", "settle"}},
		{"after stock", func(s *site) { s.mustCall(presendRequest) }, []string{"stocked", "settle"}},
	} {
		for name, request := range requests {
			if slices.Contains(stage.inTurn, name) {
				continue
			}
			t.Run(name+" "+stage.name, func(t *testing.T) {
				s := newSite(t, tunnelled)
				stage.reach(s)
				client, request, refusal := s.client, request(s), make(chan error, 1)
				go func() {
					_, err := client.Call(t.Context(), request)
					refusal <- err
				}()
				// The end of a session decides nothing for a guest that is held.
				if stage.name == "after finish" {
					s.awaitProblem(commit.ErrAwaitingSource.Error())
					s.expectHeld()
					s.dial()
					s.mustCall(s.settleRequest(commit.Stay))
				}
				expectFailure(t, <-refusal, errOutOfTurn.Error())
				s.expectAsBefore()
			})
		}
	}
}

func TestPrepareNeedsTheLatestPlanToBeAgreed(t *testing.T) {
	for name, change := range map[string]func(*site){
		"only a check": func(s *site) { s.request.IsCheck = true },
		"an obstacle":  func(s *site) { s.request.Disks[0].Method = protocol.NotCopied },
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, tunnelled)
			s.plan()
			change(s)
			s.mustCall(s.planRequest())
			expectFailure(t, s.try(prepareRequest()), errOutOfTurn.Error())
			s.expectAsBefore()
		})
	}
}

func TestPlanCanBeRepeated(t *testing.T) {
	s := newSite(t, tunnelled)
	s.plan()
	s.hold()
	s.mustCall(s.settleRequest(commit.Move))
	s.expectMoved()
}

func TestGuestIsNotWarmedWhileItComes(t *testing.T) {
	s := newSite(t, tunnelled)
	s.send()
	handoff := s.client
	s.dial()
	expectFailure(t, s.try(presendRequest), "a handoff is bringing this guest")
	s.client = handoff
	s.mustCall(s.finishRequest())
	s.mustCall(s.settleRequest(commit.Move))
	s.expectMoved()
}
