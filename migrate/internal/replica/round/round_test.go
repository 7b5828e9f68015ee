package round

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"handoff/internal/retention"
	"handoff/migrate/internal/hosttest"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

var errCut = errors.New("cut")

func TestEveryPointIsAnInstantOfTheGuest(t *testing.T) {
	for seed := range uint64(3) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			random := rand.New(rand.NewPCG(seed, 0))
			p := newPair(t, 3, noise(1, 3*mib+512), make([]byte, 2*mib))
			p.spoolLimit = mib
			if seed == 1 {
				p.image = &storage.Info{Layer: storage.Layer{Format: storage.Raw}}
			}
			// instants has the guest at each point, by the point's time.
			instants := map[time.Time]map[string][]byte{}
			// How many rounds the cuts spare depends on the machine's speed.
			for rounds := 0; rounds < 14 || rounds < 100 && len(instants) <= 4; rounds++ {
				p.changeAtRandom(random)
				p.afterInstant = func() { p.disturbAtRandom(random) }
				_, problem := p.tryRound(random.IntN(8) == 0)
				if !slices.Contains([]string{"", errCut.Error(), errChanged.Error()}, problem) {
					t.Fatal(problem)
				}
				for _, point := range p.points() {
					if instants[point.Time] == nil {
						instants[point.Time] = p.atInstant
					}
					p.expect(point, instants[point.Time])
				}
			}
			p.afterInstant = nil
			p.round()
			if len(instants) <= 3 || len(p.points()) != 3 {
				t.Errorf("of %d points, %d are kept", len(instants), len(p.points()))
			}
		})
	}
}

func (p *pair) writeAtRandom(random *rand.Rand, longest int) {
	disk := p.disks[random.IntN(len(p.disks))]
	offset := random.IntN(len(disk.content))
	data := noise(byte(random.Uint32()), min(1+random.IntN(longest), len(disk.content)-offset))
	if random.IntN(4) == 0 {
		clear(data)
	}
	disk.write(int64(offset), data)
}

func (p *pair) changeAtRandom(random *rand.Rand) {
	disk := p.disks[random.IntN(len(p.disks))]
	switch random.IntN(10) {
	case 0:
		clear(disk.bitmaps)
	case 1:
		size := 512 * (1 + random.IntN(8192))
		disk.content = slices.Concat(disk.content, make([]byte, size))[:size]
	case 2:
		p.addDisk(noise(9, mib))
	case 3:
		p.disks = p.disks[min(1, len(p.disks)-1):]
	case 4:
		p.definition += "\n"
	}
	p.writeAtRandom(random, 2*mib)
	for range random.IntN(20) {
		p.writeAtRandom(random, 600)
	}
}

func (p *pair) disturbAtRandom(random *rand.Rand) {
	p.writeAtRandom(random, 20_000)
	switch random.IntN(12) {
	case 0:
		_ = p.current.Stop(errCut) // It never fails.
	case 1:
		// This cut comes while the spool is being sent, or later.
		round := p.current
		time.AfterFunc(time.Duration(random.IntN(20))*time.Millisecond, func() { round.cancel(errCut) })
	case 2:
		clear(p.disks[0].bitmaps)
	}
}

func TestOnlyWhatDiffersIsSent(t *testing.T) {
	p := newPair(t, 12, noise(1, 8*mib))
	disk := p.disks[0]
	p.round()
	edit := func(seed byte) {
		for block := range int64(1000) {
			disk.write(block*8192+300, noise(seed+byte(block), 20))
		}
	}
	for _, c := range []struct {
		what   string
		change func()
		most   int64
	}{
		{"nothing", func() {}, 0},
		{"the same bytes again", func() { disk.write(0, slices.Clone(disk.content)) }, 0},
		{"20 bytes in each of 1,000 blocks", func() { edit(2) }, 300_000},
		{"that, with its record lost", func() { edit(3); clear(disk.bitmaps) }, 300_000},
		{"zeroes", func() { disk.write(0, make([]byte, 4*mib)) }, 2000},
	} {
		c.change()
		if sent := p.round().SentBytes; sent > c.most {
			t.Errorf("a change of %s takes %d bytes, want at most %d", c.what, sent, c.most)
		}
	}
	if points := p.points(); len(points) != 4 {
		t.Errorf("three changes have left %d points", len(points))
	}
}

func TestAFirstCopyGoesOnFromWhereItWasCut(t *testing.T) {
	const size = 12 * mib
	p := newPair(t, 12, noise(1, size))
	p.spoolLimit = 2 * mib
	var sent int64
	for cut := range 4 {
		captures := 0
		p.afterInstant = func() {
			if captures++; captures == 2 {
				p.current.cancel(errCut)
			}
		}
		receipt, problem := p.tryRound(false)
		if problem != errCut.Error() || len(p.points()) > 0 {
			t.Fatalf("a round that was cut says %q, and leaves %d points", problem, len(p.points()))
		}
		sent += receipt.SentBytes
		if cut == 1 {
			clear(p.disks[0].bitmaps) // The guest's host has rebooted.
		}
	}
	p.afterInstant = nil
	if sent += p.round().SentBytes; sent > size*102/100 {
		t.Errorf("%d bytes took %d", size, sent)
	}
}

func TestVerifyFindsAndMendsWhatNoRecordHas(t *testing.T) {
	p := newPair(t, 12, noise(1, 4*mib))
	p.round()
	p.disks[0].write(mib, noise(2, 100))
	if receipt, problem := p.tryRound(true); receipt.MendedBytes != 0 || !receipt.IsVerified {
		t.Errorf("the guest's own write gives %+v: %s", receipt, problem)
	}
	p.disks[0].content[3*mib]++
	if receipt, problem := p.tryRound(true); receipt.MendedBytes != mib {
		t.Errorf("a write that was not recorded gives %+v: %s", receipt, problem)
	}
	p.round()
}

func TestAReplicaThatWasWrittenToIsComparedAgain(t *testing.T) {
	p := newPair(t, 12, noise(1, 2*mib))
	p.round()
	must(t, exec.Command("qemu-io", "-c", "write -P 1 64k 4k", p.points()[0].Disks["vd1"]).Run())
	must(t, os.WriteFile(p.points()[0].Files["domain.xml"], nil, 0o600))
	p.round()
	if points := p.points(); !points[0].IsSuspect || points[1].IsSuspect {
		t.Errorf("the points are %+v, and only the first was written to", points)
	}
	if definition, err := os.ReadFile(p.points()[1].Files["domain.xml"]); string(definition) != p.definition {
		t.Errorf("the definition is %q: %v", definition, err)
	}
}

func TestAGuestThatWritesFasterThanTheLinkIsNamed(t *testing.T) {
	p := newPair(t, 12, make([]byte, 4*mib))
	p.round()
	p.spoolLimit = mib
	var behind string
	p.afterInstant = func() {
		if behind = p.current.Transfer().Behind; behind != "" || p.passes > 8 {
			p.current.cancel(errCut)
		}
		p.disks[0].write(0, noise(byte(rand.Uint32()), 3*mib))
	}
	p.disks[0].write(0, noise(1, 3*mib))
	p.tryRound(false)
	if !strings.Contains(behind, "/s of its disks, and the link carries") {
		t.Errorf("the round says %q", behind)
	}
	p.expect(p.points()[0], map[string][]byte{"vd1": make([]byte, 4*mib)})
}

func TestOnlyTheReplicasHostShortensWhatIsKept(t *testing.T) {
	p := newPair(t, 3, noise(1, mib))
	must(t, p.add("a", retention.Policy{Last: 1}))
	for i := range byte(4) {
		p.disks[0].write(0, noise(2+i, 100))
		p.round()
	}
	if points := p.points(); len(points) != 3 {
		t.Fatalf("%d points are kept", len(points))
	}
	hosttest.AddPeer(p.peer, "c", hosttest.NewHost(t), "")
	if err := p.add("c", retention.Policy{Last: 1}); err == nil || p.store.Stop(t.Context(), "c", uuid, protocol.ReplicaStop{}) == nil {
		t.Error("another peer may change the replica")
	}
	must(t, p.store.SetKeep(t.Context(), uuid, retention.Policy{Last: 1}))
	if points := p.points(); len(points) != 1 || !p.holds(points[0], p.atInstant) {
		t.Errorf("the points are %v", points)
	}
	must(t, p.store.Discard(t.Context(), uuid))
	if _, problem := p.tryRound(false); !strings.Contains(problem, "no replica of it any more") {
		t.Errorf("a round after the replica was discarded says %q", problem)
	}
}

func TestAStoppedDiskYieldsOnlyTheDataWithinAnExtent(t *testing.T) {
	disk := stillDisk{data: func() []storage.Extent {
		return []storage.Extent{
			{Offset: 0, Length: 10}, {Offset: 20, Length: 10}, {Offset: 40, Length: 10}, {Offset: 60, Length: 1},
		}
	}}
	var got []storage.Extent
	for e, err := range disk.Data(storage.Extent{Offset: 25, Length: 20}) {
		must(t, err)
		got = append(got, e)
	}
	if want := []storage.Extent{{Offset: 25, Length: 5}, {Offset: 40, Length: 5}}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
