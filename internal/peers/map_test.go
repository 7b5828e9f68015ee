package peers

import (
	"strings"
	"testing"
)

func TestPathFollowsTheLongestEntryThereAndBack(t *testing.T) {
	m, err := Map{
		Paths: map[string]string{"/images/": " /srv/vms", "/images/iso": "/iso", "/images/one.img": "/fast/1.img"},
	}.Checked()
	if err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{
		"/images": "/srv/vms", "/images/a/b.img": "/srv/vms/a/b.img", "/images/iso/c": "/iso/c",
		"/images/one.img": "/fast/1.img",
		"/images2/d":      "/images2/d", "images/e": "images/e", "": "", "/images/../etc/f": "/images/../etc/f",
	} {
		if got := m.Path(path); got != want || m.Reversed().Path(got) != path {
			t.Errorf("%q becomes %q, want %q, and comes back as %q", path, got, want, m.Reversed().Path(got))
		}
	}
}

func TestWrongMapsAreExplained(t *testing.T) {
	for words, m := range map[string]Map{
		"absolute":     {Paths: map[string]string{"/a": "b"}},
		"below /":      {Paths: map[string]string{"/": "/b"}},
		"twice":        {Paths: map[string]string{"/a": "/b", "/a/": "/c"}},
		"way back":     {Networks: map[string]string{"br0": "edge", "br1": "edge"}},
		"not the name": {Networks: map[string]string{"br0": ""}},
	} {
		if _, err := m.Checked(); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("%v gives %v, want %q", m, err, words)
		}
	}
}
