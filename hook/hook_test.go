package hook

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const domain = `<domain><name>g</name><uuid>00112233-4455-6677-8899-AABBCCDDEEFF</uuid><devices>
	<disk type='file'><source file='/a'/></disk>
	<disk type='file'><source file='/b'/><readonly/></disk>
	<disk type='file'><source file='/c'/><shareable/></disk>
	<disk type='file' device='cdrom'/>
</devices></domain>`

func TestOnlyWritableDisksOfAStartAreTracked(t *testing.T) {
	call, concerns := Parse([]string{"g", "prepare", "begin", "-"}, strings.NewReader(domain))
	if !concerns || !call.Starting || call.UUID != "00112233-4455-6677-8899-aabbccddeeff" ||
		!slices.Equal(call.Disks, []string{"/a"}) {
		t.Errorf("got %+v, %t", call, concerns)
	}
	for operation, xml := range map[string]string{"reconnect": domain, "prepare": "<domain"} {
		if _, concerns := Parse([]string{"g", operation}, strings.NewReader(xml)); concerns {
			t.Errorf("%s concerns us", operation)
		}
	}
}

func TestStartFromTheMiddleOfATrimIsRecognised(t *testing.T) {
	const note = `<metadata><h:trim xmlns:h="urn:handoff:trim:1" memory="4096"/></metadata></domain>`
	inflated := strings.Replace(domain, "</domain>", note, 1)
	for _, c := range []struct {
		operation, xml string
		want           bool
	}{{"prepare", inflated, true}, {"release", inflated, false}, {"prepare", domain, false}} {
		if call, _ := Parse([]string{"g", c.operation}, strings.NewReader(c.xml)); call.IsInflated != c.want {
			t.Errorf("%s of %s gives %+v", c.operation, c.xml, call)
		}
	}
}

func TestScriptCallsTheBinaryAndOutlivesIt(t *testing.T) {
	dir := t.TempDir()
	path, binary := filepath.Join(dir, "qemu.d", "handoff"), filepath.Join(dir, "it's $HOME")
	if err := os.WriteFile(binary, []byte("#!/bin/sh\necho \"$*\"\n"), 0o755); err != nil {
		t.Fatal(err)
	}
	for _, want := range []bool{true, false} {
		if changed, err := Install(path, binary); err != nil || changed != want {
			t.Fatalf("changed: %t, %v", changed, err)
		}
	}
	expect := func(operation, want string) {
		if out, err := exec.Command(path, "-g", operation).Output(); err != nil || string(out) != want {
			t.Errorf("%s: got %q, %v; want %q", operation, out, err, want)
		}
	}
	expect("prepare", "hook -- -g prepare\n")
	expect("migrate", "") // any output would replace the domain's XML
	os.Remove(binary)
	expect("prepare", "")
}

func TestOnlyAnEarlierReleasesOwnScriptIsUpgraded(t *testing.T) {
	const released = `#!/bin/sh
# Written by "handoff init".
handoff='/opt/handoff'
case "$2" in
prepare | release) [ -x "$handoff" ] && exec "$handoff" hook -- "$@" ;;
esac
cat >/dev/null
`
	current := string(Script("/opt/handoff"))
	edited := strings.Replace(released, "case", "logger called\ncase", 1)
	for old, want := range map[string]string{released: current, current: current, edited: edited} {
		path := filepath.Join(t.TempDir(), "handoff")
		if err := os.WriteFile(path, []byte(old), 0o755); err != nil {
			t.Fatal(err)
		}
		err := Upgrade(path)
		if got, _ := os.ReadFile(path); err != nil || string(got) != want {
			t.Errorf("with %v,\n%s\nbecame\n%s", err, old, got)
		}
	}
}
