package round

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"handoff/storage"
)

// newPairOverTemplate has a guest whose disk differs from a template of the peer's in its first MiB.
func newPairOverTemplate(t *testing.T) (p *pair, template string) {
	t.Helper()
	content := noise(1, 8*mib)
	p = newPair(t, 2, slices.Concat(noise(2, mib), content[mib:]))
	template = filepath.Join(p.peer.Settings().DiskDirectories[0], "template.img")
	must(t, os.WriteFile(template, content, 0o600))
	p.image = &storage.Info{Layer: storage.Layer{Format: storage.QCOW2}}
	p.template = &storage.Info{Layer: storage.Layer{Path: template, Format: storage.Raw}, Size: 8 * mib}
	if sent := p.round().SentBytes; sent > 2*mib {
		t.Errorf("the first copy took %d bytes", sent)
	}
	return p, template
}

func TestAReplicaOutlastsItsTemplate(t *testing.T) {
	p, template := newPairOverTemplate(t)
	must(t, os.Chtimes(template, time.Time{}, time.Now().Add(time.Hour)))
	p.round()
	must(t, os.Remove(template))
	must(t, os.WriteFile(template, noise(3, 8*mib), 0o600))
	for i := range byte(3) {
		p.disks[0].write(4*mib, noise(4+i, 100))
		if sent := p.round().SentBytes; sent > 10_000 || p.points()[0].IsSuspect {
			t.Errorf("a round took %d bytes, and the points are %+v", sent, p.points())
		}
	}
}

func TestAWriteToATemplateIsMended(t *testing.T) {
	p, template := newPairOverTemplate(t)
	must(t, os.WriteFile(template, noise(3, 8*mib), 0o600))
	p.round()
	if points := p.points(); len(points) != 2 || !points[0].IsSuspect || points[1].IsSuspect {
		t.Errorf("the points are %+v", points)
	}
}
