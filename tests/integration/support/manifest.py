"""The parts of the Kubernetes manifest, for tests that do with them what a cluster would."""

import yaml

from .deployment import DEPLOY

OBJECTS = {(part["kind"], part["metadata"]["name"]): part
           for part in yaml.safe_load_all((DEPLOY / "kubernetes/twincached.yml").read_text())}
STATEFUL_SET = OBJECTS["StatefulSet", "twincached"]["spec"]
POD = STATEFUL_SET["template"]["spec"]
CONTAINER, = POD["containers"]
PORTS = {port["name"]: port["containerPort"] for port in CONTAINER["ports"]}
MEMORY_LIMIT = int(CONTAINER["resources"]["limits"]["memory"].removesuffix("Mi")) << 20
PEER_SERVICE = STATEFUL_SET["serviceName"]
SECRET_PATH = "{}/{}".format(CONTAINER["volumeMounts"][0]["mountPath"],
                             POD["volumes"][0]["secret"]["items"][0]["path"])
