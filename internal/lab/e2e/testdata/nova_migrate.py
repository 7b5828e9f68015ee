"""Migrates the domain g with Nova's own code: nova_migrate.py HOST NOVA_CONF..."""

import sys
import time
import types

import nova.cmd  # patches in eventlet, as nova-compute does
import eventlet
import libvirt
from nova import config, objects
from nova.virt.libvirt import driver, host, migration

objects.register_all()
config.CONF([f"--config-file={path}" for path in sys.argv[2:]], project="nova")
driver.libvirt = libvirt
nova_driver = driver.LibvirtDriver.__new__(driver.LibvirtDriver)
nova_driver._host = host.Host("qemu:///system")
nova_driver._parse_migration_flags()

guest = next(g for g in nova_driver._host.list_guests() if g.name == "g")
instance = types.SimpleNamespace(vm_state="active", uuid=guest.uuid, flavor=objects.Flavor(extra_specs={}))
data = objects.LibvirtLiveMigrateData(
    block_migration=True, bdms=[], supported_perf_events=[], target_connect_addr=None,
    serial_listen_addr="127.0.0.1", serial_listen_ports=[])

# The scheduler, the database and the network are left out.
migration.get_updated_guest_xml = lambda _instance, g, *_, **__: g.get_xml_desc(dump_migratable=True)
driver.LOG = migration.LOG = types.SimpleNamespace(**{level: lambda *_, **__: None for level in ("debug", "info", "warning", "error")})
moving = eventlet.spawn(nova_driver._live_migration_operation, None, instance, sys.argv[1], True, data, guest, ["vda"])

steps, downtime, progress, began = list(migration.downtime_steps(0.1)), None, 0, time.time()
while not moving.dead:
    job = guest.get_job_info()
    if job.type == libvirt.VIR_DOMAIN_JOB_UNBOUNDED:
        downtime = migration.update_downtime(guest, instance, downtime, steps, time.time() - began)
        progress = max(progress, job.data_processed)
    time.sleep(0.5)
moving.wait()
print(progress, downtime)
