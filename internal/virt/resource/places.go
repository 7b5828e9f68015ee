package resource

import (
	"slices"
	"strings"

	"handoff/internal/virt/internal/xmltree"
)

// A place is where a definition names something of its host's.
type place struct {
	// path is as xmltree's IsAt takes it.
	path string
	// attributes are separated by spaces.
	attributes string
	kind       NeedKind
}

const (
	// inText stands for an element's text, in place of an attribute.
	inText = "."
	// anywhere stands for all of an element's attributes, and its text.
	anywhere = "*"
	// imageAttributes are those that the source of any disk may have.
	imageAttributes = "file dev dir path"
)

// places follow domaincommon.rng of libvirt 12.9, and what its security drivers label. The first that fits counts.
// What takes more than one attribute to name is in needs.go.
var places = []place{
	// These may look like paths, but are the guest's own, or are chosen anew at each start.
	{"title", anywhere, notNeeded},
	{"description", anywhere, notNeeded},
	{"cmdline", anywhere, notNeeded},
	{"entry", inText, notNeeded},
	{"target", "dir name", notNeeded},
	{"graphics", "passwd", notNeeded},
	{"*[type=pty]", "tty", notNeeded},
	{"*[type=pty]/source", "path", notNeeded},
	{"source", "name query", notNeeded},
	{"disk/*", inText, notNeeded},
	{"cookie", anywhere, notNeeded},
	{"parameter", anywhere, notNeeded},
	{"launchSecurity/*", inText, notNeeded},

	{"disk/source", imageAttributes, Image},
	{"backingStore/source", imageAttributes, Image},
	{"dataStore/source", imageAttributes, Image},
	{"mirror/source", imageAttributes, Image},
	{"source/host", "socket", Image},

	{"nvram", inText, KeptState},
	{"nvram/source", imageAttributes, KeptState},
	{"varstore", "path", KeptState},
	{"backend[type=emulator]/source", "path", KeptState},
	{"pstore/path", inText, KeptState},
	{"memory/source/path", inText, MemoryFile},

	{"kernel", inText, BootFile},
	{"initrd", inText, BootFile},
	{"shim", inText, BootFile},
	{"dtb", inText, BootFile},
	{"acpi/table", inText, BootFile},
	{"entry", "file", BootFile},

	{"emulator", inText, File},
	{"loader", inText, File},
	{"nvram", "template", File},
	{"varstore", "template", File},
	{"rom", "file", File},
	{"filesystem/binary", "path", File},
	{"interface/script", "path", File},
	{"interface/downscript", "path", File},
	{"interface/backend", "tap vhost", File},
	{"interface[type=vdpa]/source", "dev", File},
	{"rng/backend[model=random]", inText, File},
	{"tpm/backend/device", "path", File},
	{"input/source", "dev evdev", File},
	{"*[type=dev]/source", "path", File},
	{"smartcard/database", inText, File},
	{"*", "rendernode", File},
	{"graphics", "xauth", File},
	{"audio", "runtimeDir", File},
	{"audio[type=oss]/*", "dev", File},
	{"source/config", "file", File},
	{"source/identity", "keyfile", File},
	{"source/knownHosts", "path", File},
	{"lease/target", "path", File},
	{"blkiotune/device/path", inText, File},

	{"filesystem/source", "dir file dev", Share},
	{"*[type=pipe]/source", "path", Pipe},

	{"*[type=file]/source", "path", Output},
	{"source[mode=bind]", "path", Output},
	{"source[mode=server]", "path", Output},
	{"log", "file", Output},
	{"interface/backend", "logFile", Output},
	{"audio", "path", Output},
	{"graphics", "socket", Output},
	{"listen", "socket", Output},

	{"source[mode=connect]", "path", Socket},
	{"source[mode=client]", "path", Socket},
	{"filesystem/source", "socket", Socket},
	{"shmem/server", "path", Socket},
	{"source/identity", "agentsock", Socket},
	{"quoteGenerationService", "path", Socket},

	{"graphics", "listen", ListenAddress},
	{"listen[type=address]", "address", ListenAddress},
	{"source[mode=bind]", "host", ListenAddress},
	{"interface[type=server]/source", "address", ListenAddress},
	{"source/local", "address", ListenAddress},
	{"portForward", "address", ListenAddress},

	{"interface[type=network]/source", "network", ActiveNetwork},
	{"listen[type=network]", "network", ActiveNetwork},
	{"interface[type=bridge]/source", "bridge", HostBridge},
	{"interface[type=direct]/source", "dev", HostInterface},
	{"interface[type=user]/source", "dev", HostInterface},
	{"portForward", "dev", HostInterface},
	{"interface/target[managed=no]", "dev", Tap},
	{"filterref", "filter", NetworkFilter},

	{"secret", "uuid", Secret},
	{"tpm/backend/encryption", "secret", Secret},
	{"seclabel", "model", SecurityModel},
	{"resource/partition", inText, Partition},

	{"domain/vcpu", "cpuset", HostCPUs},
	{"cputune/*", "cpuset", HostCPUs},
	{"numatune/*", "nodeset", HostNodes},
	{"source/nodemask", inText, HostNodes},

	// A map applies to the source of a device that is newer than this list.
	{"source", imageAttributes, UnknownFile},
}

// A value is an attribute of an element, or its text.
type value struct{ attribute, text string }

// valuesOf leaves out those that are empty.
func valuesOf(e *xmltree.Element) []value {
	values := []value{{inText, strings.TrimSpace(e.Text)}}
	for _, each := range e.Attributes {
		values = append(values, value{each.Name.Local, each.Value})
	}
	return slices.DeleteFunc(values, func(v value) bool { return v.text == "" })
}

// kindAt returns "" for a place that is not in the list.
func kindAt(e *xmltree.Element, attribute string) NeedKind {
	for _, p := range places {
		hasAttribute := p.attributes == anywhere || slices.Contains(strings.Fields(p.attributes), attribute)
		if hasAttribute && e.IsAt(p.path) {
			return p.kind
		}
	}
	return ""
}
