"""What `stages/origin.json` would hold in a workspace of release 0.1.0, which wrote none."""

FIRST_RELEASE = {
    "scripts": {
        "__init__.py": "5384e94cb675bbff",
        "baseline.py": "b66b2950d523486c",
        "clip.py": "baec2f5b95053993",
        "evaluate.py": "7971120dd038aa17",
        "figures.py": "da6285ba40683616",
        "fit.py": "3b70b6b34c61184d",
        "phantom.py": "689413a0d6ac8968",
        "preprocess.py": "ee70f343a753fb3a",
        "recover.py": "1f32ed977c437e20",
        "refine.py": "edbdce3d9a460dd8",
        "rollout.py": "7180f45d65b1750b",
        "synthesize.py": "79bb1194c98d7353",
        "train.py": "8bec145b54ea8fe0",
    },
    "definitions": {
        "phantom": "a0df09c2fea01ccc",
        "preprocess": "5ff39a5674bd6bc3",
        "fit": "b0d5cac6afa614b1",
        "synthesize": "82f1124492a2119a",
        "clip": "78e84df880adc245",
        "train": "37a19042f9f5340f",
        "rollout": "e46e1dbc03a07964",
        "refine": "8d0432ab17a46d48",
        "baseline": "2683b3ebcbacdd7e",
        "evaluate": "0bcb17bc8e0c76de",
        "figures": "6a01c724b4c83cea",
        "recover": "8ac520eda8d59928",
    },
}
