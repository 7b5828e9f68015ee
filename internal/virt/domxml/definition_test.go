package domxml

import "testing"

func TestDefinitionSaysWhatATrimNeeds(t *testing.T) {
	for channel, want := range map[string]Agent{
		`name='org.qemu.guest_agent.0' state='connected'`:    AgentConnected,
		`name='org.qemu.guest_agent.0' state='disconnected'`: AgentDisconnected,
		`name='com.redhat.spice.0' state='connected'`:        NoAgent,
	} {
		d, err := ParseDefinition(`<domain><uuid>00112233-4455-6677-8899-aabbccddeeff</uuid>
			<currentMemory unit='KiB'>2048</currentMemory><devices>
			<disk type='file'><driver discard='unmap'/><source file='/a'/></disk>
			<disk type='file'><driver discard='ignore'/><source file='/b'/></disk>
			<channel type='unix'><target type='virtio' ` + channel + `/></channel>
			<memballoon model='virtio'><stats period='10'/></memballoon></devices></domain>`)
		if err != nil {
			t.Fatal(err)
		}
		if d.Agent != want {
			t.Errorf("with %s the agent is %d, want %d", channel, d.Agent, want)
		}
		if d.CurrentMemory != 2<<20 || d.Balloon.StatsPeriod != 10 || !d.Disks[0].Discards || d.Disks[1].Discards {
			t.Errorf("it has %+v, with %+v", d, d.Balloon)
		}
	}
}
