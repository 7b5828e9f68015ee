"""Does one compute host's part in migrating the domain g, with Nova's own code.

    nova_host.py NOVA_CONF... -- spawn UUID              makes the instance's disks
    nova_host.py NOVA_CONF... -- describe UUID           prints what the destination needs to know of them
    nova_host.py NOVA_CONF... -- prepare UUID DISK_INFO  pre_live_migration
    nova_host.py NOVA_CONF... -- migrate UUID HOST       prints the progress and the downtime limit that it saw
    nova_host.py NOVA_CONF... -- roll-back UUID          rollback_live_migration_at_destination

The scheduler, the database, Glance and the network are left out. The image is in _base already.
"""

import json
import os
import subprocess
import sys
import time
from unittest import mock

import nova.cmd  # patches in eventlet, as nova-compute does
import eventlet
import libvirt
import nova.privsep
from nova import config, objects
from nova.virt import fake
from nova.virt.libvirt import driver, migration

split = sys.argv.index("--")
step, uuid, *arguments = sys.argv[split + 1:]
objects.register_all()
config.CONF([f"--config-file={path}" for path in sys.argv[1:split]], project="nova")
nova.privsep.sys_admin_pctxt.set_client_mode(False)  # This runs as root.
nova_driver = driver.LibvirtDriver(fake.FakeVirtAPI())
nova_driver._host.initialize()
nova_driver._parse_migration_flags()

SWAP_MB, GIB = 8, 1 << 30
flavor = objects.Flavor(extra_specs={}, swap=SWAP_MB)
instance = mock.Mock(
    uuid=uuid, vm_state="active", flavor=flavor, get_flavor=lambda: flavor, os_type=None, vm_mode=None,
    image_ref="image", kernel_id=None, ramdisk_id=None, host="elsewhere")
instance.__getitem__ = lambda self, key: getattr(self, key)
directory = os.path.join(config.CONF.instances_path, uuid)
data = objects.LibvirtLiveMigrateData(
    block_migration=True, is_shared_block_storage=False, is_shared_instance_path=False, instance_relative_path=uuid,
    bdms=[], supported_perf_events=[], target_connect_addr=None, serial_listen_addr="127.0.0.1", serial_listen_ports=[])


def find_guest():
    return next(guest for guest in nova_driver._host.list_guests() if guest.name == "g")


def spawn():
    os.makedirs(directory)
    backed = [("disk", "image", 64 << 20), ("disk.eph0", "ephemeral_1_lab", GIB), ("disk.swap", f"swap_{SWAP_MB}", SWAP_MB << 20)]
    disks = [{"path": name, "type": "qcow2", "backing_file": base, "virt_disk_size": size} for name, base, size in backed]
    nova_driver._create_images_and_backing(None, instance, directory, disks)
    subprocess.run(["genisoimage", "-quiet", "-V", "config-2", "-o", f"{directory}/disk.config", "/etc/hosts"], check=True)


def describe():
    print(json.dumps(nova_driver._get_instance_disk_info_from_config(find_guest().get_config(), None)))


def prepare(disk_info):
    nova_driver.pre_live_migration(None, instance, None, [], disk_info, data)


def migrate(host):
    guest = find_guest()
    with mock.patch.object(objects.BlockDeviceMappingList, "get_by_instance_uuid"), mock.patch("nova.virt.driver.get_block_device_info", return_value={}):
        _, devices = nova_driver._live_migration_copy_disk_paths(None, instance, guest)
    migration.get_updated_guest_xml = lambda *_, **__: guest.get_xml_desc(dump_migratable=True)
    moving = eventlet.spawn(nova_driver._live_migration_operation, None, instance, host, True, data, guest, devices)
    steps, downtime, progress, began = list(migration.downtime_steps(0.1)), None, 0, time.time()
    while not moving.dead:
        job = guest.get_job_info()
        if job.type == libvirt.VIR_DOMAIN_JOB_UNBOUNDED:
            downtime = migration.update_downtime(guest, instance, downtime, steps, time.time() - began)
            progress = max(progress, job.data_processed)
        time.sleep(0.5)
    moving.wait()
    print(progress, downtime)


def roll_back():
    # The rest of its clean-up is of the database, the network and volumes.
    with mock.patch.object(nova_driver, "cleanup"):
        nova_driver.rollback_live_migration_at_destination(None, instance, [], None, True, data)


{"spawn": spawn, "describe": describe, "prepare": prepare, "migrate": migrate, "roll-back": roll_back}[step](*arguments)
